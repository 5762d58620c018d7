// A click on a heading sorts by its column. Cells without a value stay at the bottom. The order is kept for Back.
for (const table of document.querySelectorAll("table.sortable")) {
  const headings = [...table.tHead.rows[0].cells];
  const sortBy = ({ column, sign }) => {
    headings.forEach((other) => other.removeAttribute("aria-sort"));
    headings[column].setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const rows = [...table.tBodies[0].rows].sort((a, b) => compare(a.cells[column], b.cells[column], sign));
    table.tBodies[0].append(...rows);
  };
  headings.forEach((heading, column) => heading.addEventListener("click", () => {
    const order = { column, sign: heading.getAttribute("aria-sort") === "ascending" ? -1 : 1 };
    sortBy(order);
    sessionStorage.setItem(location.pathname, JSON.stringify(order));
  }));
  const kept = JSON.parse(sessionStorage.getItem(location.pathname));
  if (kept && headings[kept.column]) sortBy(kept);
}

function compare(a, b, sign) {
  if (!("value" in a.dataset)) {
    return sign * a.textContent.localeCompare(b.textContent, "en", { numeric: true });
  }
  const [x, y] = [parseFloat(a.dataset.value), parseFloat(b.dataset.value)];
  return isNaN(x) || isNaN(y) ? isNaN(x) - isNaN(y) : sign * (x - y);
}
