// An entrywise function, its Moreau envelope and its prox, from one batch of points.

import { catalogue, request } from "./api.js";
import { fieldsIn, html, slider, textField } from "./dom.js";
import { Plot, extent } from "./plot.js";
import { view } from "./view.js";

const RANGE = [-4, 4];
const V = Array.from({ length: 161 }, (_, index) => (index - 80) / 20);
const FIRST_OPERATOR = "l1";
const FIRST_EXPRESSION = "x*log(x) + abs(x - 1)";
const TALLEST = 12; // steep functions would flatten everything else
const JUMP_RATIO = 20;

// Where a parameter's slider differs from the usual one: by "operator.parameter", or by parameter.
const USUAL_SLIDER = { min: 0.05, max: 4, value: 1 };
const SLIDERS = {
  "scad.a": { min: 2.1, max: 6, value: 3.7 },
  "power.p": { value: 0.5 },
  a: { min: -3, max: 3 },
  gamma: { min: 1.1, max: 6, value: 3 },
  labels: { min: -1, max: 1, step: 2 },
  quantile: { max: 0.95, value: 0.25 },
  weight: { min: 0 },
};

function controlsOf({ name, parameters }) {
  const range = (key) => ({ ...USUAL_SLIDER, ...(SLIDERS[`${name}.${key}`] ?? SLIDERS[key]) });
  const sliders = (keys) => keys.map((key) => slider(key, range(key)));
  if (name !== "scalar") return sliders(["step", ...parameters]);
  const bounds = [textField("lower", "0", "none"), textField("upper", "", "none")];
  return [
    textField("expression", FIRST_EXPRESSION),
    html("div", { class: "pair" }, ...bounds),
    ...sliders(["step", "weight"]),
  ];
}

/** The graph over V, with a gap at each jump. Infinity arrives as text, which also leaves a gap. */
function graph(heights, { convex }) {
  const rise = (index) => Math.abs(heights[index] - heights[index - 1]);
  const jumps = (index) =>
    rise(index) > Math.max(0.2, JUMP_RATIO * Math.min(rise(index - 1), rise(index + 1)));
  return V.flatMap((v, index) => [...(!convex && jumps(index) ? [null] : []), [v, heights[index]]]);
}

export function entrywiseView(section) {
  const find = (selector) => section.querySelector(selector);
  const [select, parameters] = [find("select"), find(".parameters")];
  const [values, prox] = [new Plot(find(".values")), new Plot(find(".prox"))];
  let shown = null;

  function offer(operators) {
    for (const { name, kind, capabilities } of operators.values()) {
      if (kind !== "function" || !capabilities.includes("entrywise")) continue;
      const text = name === "scalar" ? "scalar: your own formula" : name;
      select.add(new Option(text, name, false, name === FIRST_OPERATOR));
    }
  }

  function show(entry) {
    shown = entry.name;
    find(".formula").textContent = entry.formula;
    find(".note").textContent = entry.description.replaceAll("`", "");
    parameters.replaceChildren(...controlsOf(entry));
  }

  return view(section, async (post) => {
    const operators = await catalogue();
    if (!select.length) offer(operators);
    const entry = operators.get(select.value);
    if (entry.name !== shown) show(entry);
    const { step, ...own } = fieldsIn(parameters);
    const { x, envelope } = await post(`prox/${entry.name}`, { step, ...own, batch: true, v: V });
    const f = { operator: entry.name, ...own };
    const { value } = await request("evaluate", { function: f, batch: true, x: V });

    const heights = [...value, ...envelope].filter(Number.isFinite);
    const ceiling = Math.min(...heights) + TALLEST;
    values.draw({
      x: RANGE,
      y: extent(heights.map((height) => Math.min(height, ceiling))),
      xTitle: "v",
      marks: () => [
        values.line(graph(envelope, { convex: true }), "second"),
        values.line(graph(value, entry), "first"),
      ],
    });
    prox.draw({
      x: RANGE,
      y: extent([...RANGE, ...x]),
      xTitle: "v",
      marks: () => [prox.line(graph(V, entry), "guide"), prox.line(graph(x, entry), "third")],
    });
  });
}
