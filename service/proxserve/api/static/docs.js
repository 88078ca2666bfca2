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

const words = (text) => (text.match(/[A-Z]+\d*(?![a-z])|[A-Z]?[a-z\d]+/g) ?? []).map((word) => word.toLowerCase());
const letters = (text) => words(text).join("");

function namesOf(route) {
  const path = route.get("path");
  const others = route.getIn(["operation", "x-other-names"], "").split(" ").filter(Boolean);
  return [path.split("/").pop(), ...others];
}

// The routes that pass the first of these tests that any passes.
function search(families, phrase) {
  const [wanted, wantedWords] = [letters(phrase), words(phrase)];
  const text = (route, field) => route.getIn(["operation", field], "");
  const tests = [
    (route) => phrase.includes("/") && route.get("path").includes(phrase.trim()),
    (route) => namesOf(route).some((name) => letters(name).includes(wanted)),
    (route) => namesOf(route).some((name) => words(name).every((word) => wantedWords.includes(word))),
    (route, family) => letters(family + text(route, "summary") + text(route, "description")).includes(wanted),
  ];
  const passing = (test) =>
    families
      .map((family, name) => family.update("operations", (routes) => routes.filter((route) => test(route, name))))
      .filter((family) => family.get("operations").size);
  return tests.map(passing).find((found) => found.size) ?? families.clear();
}

// Swagger UI has no option for the words in its search box.
new MutationObserver((_, observer) => {
  const box = document.querySelector(".operation-filter-input");
  if (box) {
    box.placeholder = "Search by any name: soft threshold, trace norm, ridge, sparsemax";
    observer.disconnect();
  }
}).observe(document.body, { childList: true, subtree: true });

SwaggerUIBundle({
  url,
  dom_id: "#swagger-ui",
  deepLinking: true,
  defaultModelsExpandDepth: -1,
  displayRequestDuration: true,
  filter: true,
  plugins: [() => ({ fn: { opsFilter: search } })],
  responseInterceptor: readAsVersion30,
  tryItOutEnabled: true,
  validatorUrl: null,
});
