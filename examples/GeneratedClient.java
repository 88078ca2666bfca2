// A prox, a lasso and a projection through a client from openapi-generator: see docs/languages.md.
import java.util.List;
import java.util.Map;
import org.openapitools.client.ApiClient;
import org.openapitools.client.api.ProxserveApi;
import org.openapitools.client.model.LassoRequest;
import org.openapitools.client.model.ProjectPolyhedronRequest;
import org.openapitools.client.model.ProxL1Request;

public class GeneratedClient {
    public static void main(String[] arguments) throws Exception {
        var client = new ApiClient();
        client.updateBaseUri(arguments[0]);
        var api = new ProxserveApi(client);

        var shrunk = api.proxL1(new ProxL1Request().v(new double[] {Math.PI, -1e-5, -2}).step(1e-7));
        var fit = api.solveLasso(new LassoRequest()
            .X(new double[][] {{1, 1}, {1, -1}, {-1, 1}, {-1, -1}})
            .y(new double[] {Math.PI, 3, 1, 1})
            .alpha(0.1));
        var nearest = api.projectPolyhedron(new ProjectPolyhedronRequest()
            .v(new double[] {Math.PI, 2})
            .C(new double[][] {{1, 1}})
            .d(new double[] {2})
            .lower(List.of("-inf", 0.5)));

        // An array comes back as a List, which Jackson turns into any array type.
        var json = client.getObjectMapper();
        double[] x = json.convertValue(shrunk.getX(), double[].class);
        var answers = Map.of("prox", x, "lasso", fit.getCoef(), "polyhedron", nearest.getX());
        System.out.println(json.writeValueAsString(answers));
    }
}
