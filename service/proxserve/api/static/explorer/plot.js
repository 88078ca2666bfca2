// Axes and marks in an <svg>. It draws in pixels, so that labels keep their size on a phone.

import { rounded, svg } from "./dom.js";

const MARGIN = { left: 40, right: 12, top: 8, bottom: 36 };
const LONE_POINT = "m-1.5 0a1.5 1.5 0 0 0 3 0a1.5 1.5 0 0 0-3 0";
const FAR_PIXELS = 1e5; // browsers drop a path whose points are much further out

function ticks([low, high], pixelsApart, pixels) {
  const least = ((high - low) * pixelsApart) / pixels;
  const power = 10 ** Math.floor(Math.log10(least));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= least);
  const first = Math.ceil(low / step);
  const length = Math.floor(high / step) - first + 1;
  return Array.from({ length }, (_, index) => rounded((first + index) * step, 6));
}

function decades([low, high]) {
  const length = Math.floor(high) - Math.ceil(low) + 1;
  return Array.from({ length }, (_, index) => Math.ceil(low) + index);
}

const label = (number) => String(number).replace("-", "\u2212");

/** The range of the finite numbers, with room to spare. */
export function extent(numbers) {
  const finite = numbers.filter(Number.isFinite);
  const [low, high] = finite.length ? [Math.min(...finite), Math.max(...finite)] : [0, 0];
  const spare = 0.06 * (high - low) || 1;
  return [low - spare, high + spare];
}

export class Plot {
  #root;
  #axes = svg("g", { "aria-hidden": true });
  #marks = svg("svg"); // nested, so that it clips
  #scene = null;

  constructor(root) {
    this.#root = root;
    root.append(this.#axes, this.#marks);
    new ResizeObserver(() => this.#render()).observe(root);
  }

  /**
   * `x` and `y` are ranges, and `marks()` gives the elements. With `logX`, x is a power of 10.
   * With `square`, one range widens until both axes have one scale.
   */
  draw(scene) {
    this.#scene = scene;
    this.#render();
  }

  #render() {
    const { width, height } = this.#root.getBoundingClientRect();
    const across = (this.across = width - MARGIN.left - MARGIN.right);
    const down = (this.down = height - MARGIN.top - MARGIN.bottom);
    if (!this.#scene || across <= 0 || down <= 0) return;
    const { x, y, square, marks } = this.#scene;
    this.x = square ? x.map((end) => end * Math.max(1, across / down)) : x;
    this.y = square ? y.map((end) => end * Math.max(1, down / across)) : y;
    const frame = { x: MARGIN.left, y: MARGIN.top, width: across, height: down };
    const viewBox = Object.values(frame).join(" ");
    for (const name in frame) this.#marks.setAttribute(name, frame[name]);
    this.#marks.setAttribute("viewBox", viewBox);
    this.#axes.replaceChildren(svg("rect", { class: "frame", ...frame }), ...this.#grid());
    this.#marks.replaceChildren(...marks());
  }

  *#grid() {
    const { logX, square, xTitle } = this.#scene;
    const bottom = MARGIN.top + this.down;
    const style = (tick) => (tick === 0 ? "grid zero" : "grid");
    for (const tick of logX ? decades(this.x) : ticks(this.x, square ? 36 : 44, this.across)) {
      const [x] = this.toPixels([tick, 0]);
      const shown = logX ? rounded(10 ** tick) : tick;
      yield svg("path", { class: style(shown), d: `M${x} ${MARGIN.top}V${bottom}` });
      yield svg("text", { x, y: bottom + 15, "text-anchor": "middle" }, label(shown));
    }
    for (const tick of ticks(this.y, square ? 36 : 28, this.down)) {
      const [, y] = this.toPixels([0, tick]);
      yield svg("path", { class: style(tick), d: `M${MARGIN.left} ${y}h${this.across}` });
      yield svg("text", { x: MARGIN.left - 7, y: y + 4, "text-anchor": "end" }, label(tick));
    }
    const middle = MARGIN.left + this.across / 2;
    yield svg("text", { x: middle, y: bottom + 31, "text-anchor": "middle" }, xTitle);
  }

  toPixels([x, y]) {
    return [
      MARGIN.left + (this.across * (x - this.x[0])) / (this.x[1] - this.x[0]),
      MARGIN.top + (this.down * (this.y[1] - y)) / (this.y[1] - this.y[0]),
    ].map((pixels) => Math.max(-FAR_PIXELS, Math.min(FAR_PIXELS, pixels)));
  }

  /** The point under a pointer. */
  pointAt({ clientX, clientY }) {
    const { left, top } = this.#root.getBoundingClientRect();
    return [
      this.x[0] + ((clientX - left - MARGIN.left) / this.across) * (this.x[1] - this.x[0]),
      this.y[1] - ((clientY - top - MARGIN.top) / this.down) * (this.y[1] - this.y[0]),
    ];
  }

  /** A line through the points. It lifts the pen at a null, and at a point that is not finite. */
  line(points, style) {
    const drawn = points.map((point) => point?.every(Number.isFinite));
    const moves = points.map((point, index) => {
      if (!drawn[index]) return "";
      if (drawn[index - 1]) return `L${this.toPixels(point)}`;
      return `M${this.toPixels(point)}${drawn[index + 1] ? "" : LONE_POINT}`;
    });
    return svg("path", { class: `line ${style}`, d: moves.join("") });
  }

  dot(point, style) {
    const [cx, cy] = this.toPixels(point);
    return svg("circle", { class: `dot ${style}`, cx, cy, r: 5.5 });
  }
}
