// A click on a heading sorts by its column. Cells without a value stay at the bottom.
for (const table of document.querySelectorAll("table.sortable")) {
  const headings = [...table.tHead.rows[0].cells];
  headings.forEach((heading, column) => heading.addEventListener("click", () => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    headings.forEach((other) => other.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const rows = [...table.tBodies[0].rows].sort((a, b) => compare(a.cells[column], b.cells[column], sign));
    table.tBodies[0].append(...rows);
  }));
}

function compare(a, b, sign) {
  if (!("value" in a.dataset)) {
    return sign * a.textContent.localeCompare(b.textContent, "en", { numeric: true });
  }
  const [x, y] = [parseFloat(a.dataset.value), parseFloat(b.dataset.value)];
  return isNaN(x) || isNaN(y) ? isNaN(x) - isNaN(y) : sign * (x - y);
}
