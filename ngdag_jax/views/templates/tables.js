// A filter above each table of the class "sortable", and sorting by a click on a heading.
for (const table of document.querySelectorAll("table.sortable")) {
  const rows = [...table.tBodies[0].rows];
  const headings = [...table.tHead.rows[0].cells];
  const words = new Intl.Collator("en", { numeric: true });

  const filter = Object.assign(document.createElement("input"), { type: "search" });
  const count = Object.assign(document.createElement("span"), { className: "note" });
  const label = Object.assign(document.createElement("label"), { className: "filter" });
  label.append("Filter ", filter, " ", count);
  table.parentElement.before(label);
  filter.addEventListener("input", () => {
    const typed = filter.value.toLowerCase().split(/\s+/);
    for (const row of rows) {
      row.hidden = !typed.every((word) => row.textContent.toLowerCase().includes(word));
    }
    count.textContent = `${rows.filter((row) => !row.hidden).length} of ${rows.length} rows`;
  });

  headings.forEach((heading, column) => {
    const button = document.createElement("button");
    button.append(...heading.childNodes);
    heading.append(button);
    button.addEventListener("click", () => {
      const sign = heading.ariaSort === "ascending" ? -1 : 1;
      headings.forEach((other) => other.removeAttribute("aria-sort"));
      heading.ariaSort = sign > 0 ? "ascending" : "descending";
      const text = (row) => row.cells[column].textContent;
      const figure = (row) => parseFloat(text(row).replaceAll(",", ""));
      // Rows without a figure go last either way.
      const compare = heading.classList.contains("text")
        ? (a, b) => sign * words.compare(text(a), text(b))
        : (a, b) => isNaN(figure(a)) - isNaN(figure(b)) || sign * (figure(a) - figure(b));
      table.tBodies[0].replaceChildren(...rows.sort(compare));
    });
  });
}
