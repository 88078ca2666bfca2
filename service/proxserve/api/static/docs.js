// Every address is relative to the page, so that it works under a proxy's path prefix.
const url = new URL("openapi.json", location.href).href;

// Swagger UI's reader for OpenAPI 3.1 takes three times as long on this document as its reader
// for 3.0, which shows all that the page needs.
function readAsVersion30(response) {
  if (response.url === url) {
    response.text = response.text.replace('"openapi":"3.1.0"', '"openapi":"3.0.3"');
  }
  return response;
}

SwaggerUIBundle({
  url,
  dom_id: "#swagger-ui",
  deepLinking: true,
  defaultModelsExpandDepth: -1,
  displayRequestDuration: true,
  responseInterceptor: readAsVersion30,
  tryItOutEnabled: true,
  validatorUrl: null,
});
