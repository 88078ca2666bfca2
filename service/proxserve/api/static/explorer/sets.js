// A set in the plane, a point to move, and its projection.

import { catalogue, request } from "./api.js";
import { fieldsIn, slider, svg } from "./dom.js";
import { Plot } from "./plot.js";
import { rowEditor, rowsIn } from "./rows.js";
import { view } from "./view.js";

const RANGE = [-3, 3];
const FAR = 16; // beyond the widest plot
// The projections of a ring of far points trace a convex set's outline.
const RING = Array.from({ length: 120 }, (_, index) => {
  const angle = (2 * Math.PI * index) / 120;
  return [FAR * Math.cos(angle), FAR * Math.sin(angle)];
});
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
const ARROW_STEP = 0.1;

const size = (name) => slider(name, { min: 0, max: 2.8, value: 1.5 });
const CONTROLS = {
  polyhedron: rowEditor,
  l1_ball: () => [size("radius")],
  l2_ball: () => [size("radius")],
  linf_ball: () => [size("radius")],
  lp_ball: () => [size("radius"), slider("p", { min: 1, max: 8, value: 3 })],
  simplex: () => [size("total")],
  second_order_cone: () => [],
};

const pair = (point) => `(${point.map((entry) => +entry.toFixed(2)).join(", ")})`;

/** Two far points on the line a x₁ + b x₂ = d. */
function edge([a, b], d) {
  const norm = Math.hypot(a, b);
  const [cos, sin, offset] = [a / norm, b / norm, d / norm];
  return [-FAR, FAR].map((along) => [offset * cos - along * sin, offset * sin + along * cos]);
}

export function setsView(section) {
  const find = (selector) => section.querySelector(selector);
  const [select, parameters, plane] = [find("select"), find(".parameters"), find(".plane")];
  const plot = new Plot(plane);
  const handle = svg("circle", {
    class: "dot second handle",
    r: 8,
    tabindex: 0,
    role: "application",
    "aria-label": "The point v. Move it with the arrow keys.",
  });
  let v = [2.6, 2.2];
  let shown = null;
  let outline = { request: "", points: [] };

  function placeHandle() {
    const [cx, cy] = plot.toPixels(v);
    handle.setAttribute("cx", cx);
    handle.setAttribute("cy", cy);
    if (!handle.isConnected) plane.append(handle);
  }

  async function outlineOf(path, fields) {
    const wanted = JSON.stringify([path, fields]);
    if (outline.request !== wanted) {
      const { x } = await request(path, { ...fields, batch: true, v: RING });
      outline = { request: wanted, points: [...x, x[0]] };
    }
    return outline.points;
  }

  const refresh = view(section, async (post) => {
    const name = select.value;
    if (name !== shown) parameters.replaceChildren(...CONTROLS[name]());
    shown = name;
    find(".formula").textContent = (await catalogue()).get(name).formula;
    const fields = { ...fieldsIn(parameters), ...rowsIn(parameters) };
    const [path, from] = [`project/${name}`, v];
    const { x, distance, multipliers } = await post(path, { v: from, ...fields });
    const boundary = await outlineOf(path, fields);

    find("output").value = `${pair(from)} → ${pair(x)}, distance ${+distance.toFixed(3)}`;
    const edges = () =>
      (fields.C ?? []).map((row, index) =>
        plot.line(edge(row, fields.d[index]), multipliers.inequality[index] ? "tight" : "faint"),
      );
    plot.draw({
      x: RANGE,
      y: RANGE,
      square: true,
      xTitle: "x₁",
      marks() {
        placeHandle();
        const set = plot.line(boundary, "first filled");
        return [...edges(), set, plot.line([from, x], "guide second"), plot.dot(x, "first")];
      },
    });
  });

  function moveTo(point) {
    const within = (entry, [low, high]) => +Math.max(low, Math.min(high, entry)).toFixed(2);
    v = [within(point[0], plot.x), within(point[1], plot.y)];
    placeHandle();
    refresh();
  }

  plane.addEventListener("pointerdown", (event) => {
    if (!handle.isConnected || event.button) return;
    plane.setPointerCapture(event.pointerId);
    moveTo(plot.pointAt(event));
  });
  plane.addEventListener("pointermove", (event) => {
    if (plane.hasPointerCapture(event.pointerId)) moveTo(plot.pointAt(event));
  });
  handle.addEventListener("keydown", (event) => {
    if (!(event.key in ARROWS)) return;
    event.preventDefault();
    moveTo(v.map((entry, axis) => entry + ARROW_STEP * ARROWS[event.key][axis]));
  });
  for (const name in CONTROLS) select.add(new Option(name));
  return refresh;
}
