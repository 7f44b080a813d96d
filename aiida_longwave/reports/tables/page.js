const body = document.querySelector("tbody");
const headings = [...document.querySelectorAll("th")];
const collator = new Intl.Collator(undefined, { numeric: true });

function sortBy(heading) {
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const numeric = heading.classList.contains("number");
  const cells = [...body.rows].map((row) => row.cells[heading.cellIndex]);
  const compare = numeric
    ? (a, b) => a.dataset.value - b.dataset.value
    : (a, b) => collator.compare(a.textContent, b.textContent);
  const filled = cells.filter((cell) => cell.textContent).sort((a, b) => sign * compare(a, b));
  const empty = cells.filter((cell) => !cell.textContent); // last in either direction
  body.replaceChildren();
  for (const cell of [...filled, ...empty]) body.append(cell.parentElement);
  for (const other of headings) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
}

for (const heading of headings) heading.addEventListener("click", () => sortBy(heading));

const search = document.querySelector("input");

function filter() {
  const words = search.value.toLowerCase().split(/\s+/);
  const wanted = [...document.querySelectorAll('nav [aria-pressed="true"]')].map((button) => button.textContent);
  for (const row of body.rows) {
    const texts = [...row.cells].filter((cell) => cell.className !== "uuid").map((cell) => cell.textContent);
    const text = texts.join(" ").toLowerCase();
    const elements = row.dataset.elements.split(" ");
    row.hidden = !words.every((word) => text.includes(word)) || !wanted.every((symbol) => elements.includes(symbol));
  }
}

search.addEventListener("input", filter);

for (const button of document.querySelectorAll("nav button")) {
  button.addEventListener("click", () => {
    button.setAttribute("aria-pressed", button.getAttribute("aria-pressed") !== "true");
    filter();
  });
}

body.addEventListener("click", (event) => document.getElementById(event.target.dataset.opens)?.showModal());
