// The same calls through a client from openapi-generator: see docs/languages.md.
package main

import (
	"context"
	"encoding/json"
	"log"
	"math"
	"net/http"
	"os"

	"example/proxserve"
)

func must[Reply any](reply Reply, _ *http.Response, err error) Reply {
	if refusal, ok := err.(*proxserve.GenericOpenAPIError); ok {
		log.Fatalf("%s: %s", err, refusal.Body())
	} else if err != nil {
		log.Fatal(err)
	}
	return reply
}

func main() {
	config := proxserve.NewConfiguration()
	config.Servers[0].URL = os.Args[1]
	api, ctx := proxserve.NewAPIClient(config).ProxserveAPI, context.Background()

	prox := proxserve.NewProxL1Request([]float64{math.Pi, -1e-5, -2})
	prox.SetStep(1e-7)
	shrunk := must(api.ProxL1(ctx).ProxL1Request(*prox).Execute())

	x := [][]float64{{1, 1}, {1, -1}, {-1, 1}, {-1, -1}}
	lasso := proxserve.NewLassoRequest(x, []float64{math.Pi, 3, 1, 1}, 0.1)
	fit := must(api.SolveLasso(ctx).LassoRequest(*lasso).Execute())

	set := proxserve.NewProjectPolyhedronRequest([]float64{math.Pi, 2})
	set.SetC([][]float64{{1, 1}})
	set.SetD([]float64{2})
	set.SetLower([]any{"-inf", 0.5})
	nearest := must(api.ProjectPolyhedron(ctx).ProjectPolyhedronRequest(*set).Execute())

	// An array comes back as []any, whose entries are float64 or further []any.
	answers := map[string]any{"prox": shrunk.X, "lasso": fit.Coef, "polyhedron": nearest.X}
	if err := json.NewEncoder(os.Stdout).Encode(answers); err != nil {
		log.Fatal(err)
	}
}
