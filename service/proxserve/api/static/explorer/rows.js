// An editor of the inequalities C x <= d in the plane.

import { html } from "./dom.js";

const FIRST_ROWS = [
  [1, 1, 2],
  [-1, 3, 6],
  [-3, -1, 8],
  [0, -1, 2],
  [2, -1, 5],
];
const NEW_ROW = [0, 1, 1];
const COLUMNS = [
  ["coefficient of x₁", "x₁ +"],
  ["coefficient of x₂", "x₂ ≤"],
  ["bound", ""],
];

export function rowEditor() {
  const list = html("ol", { class: "rows" });
  const add = html("button", {}, "Add a row");
  const changed = () => list.dispatchEvent(new Event("input", { bubbles: true }));

  function append(numbers) {
    const cells = COLUMNS.flatMap(([name, after], index) => [
      html("input", { type: "number", step: "any", value: numbers[index], "aria-label": name }),
      html("span", {}, after),
    ]);
    const remove = html("button", { "aria-label": "Remove this row" }, "×");
    const row = html("li", {}, ...cells, remove);
    remove.addEventListener("click", () => {
      add.focus();
      row.remove();
      changed();
    });
    list.append(row);
    return row;
  }

  FIRST_ROWS.forEach(append);
  add.addEventListener("click", () => {
    append(NEW_ROW).querySelector("input").focus();
    changed();
  });
  return [list, add];
}

/** `C` and `d` from the editor in `container`, or nothing where it has no rows. */
export function rowsIn(container) {
  const rows = [...container.querySelectorAll(".rows li")].map((row) =>
    [...row.querySelectorAll("input")].map((input) => input.valueAsNumber),
  );
  return rows.length ? { C: rows.map((row) => row.slice(0, 2)), d: rows.map((row) => row[2]) } : {};
}
