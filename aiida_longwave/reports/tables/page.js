// All that the page shows follows from the part of its address after "#", so every view has a link and Back works.
const byId = (id) => document.getElementById(id);
const { columns, shown, ranked, marks, symbols, values } = JSON.parse(byId("table").textContent);
const names = Object.keys(columns);
const rows = values.map((cells) => Object.fromEntries(names.map((name, place) => [name, cells[place]])));
const dialog = document.querySelector("dialog");
const ROWS_AT_ONCE = 200;
const LEADERS = 10;

// Text becomes text nodes, and is never read as HTML.
function make(tag, attributes = {}, ...children) {
  const [space, name] = tag.startsWith("svg:") ? [byId("scatter").namespaceURI, tag.slice(4)] : [dialog.namespaceURI, tag];
  const element = document.createElementNS(space, name);
  for (const [key, value] of Object.entries(attributes)) if (value != null) element.setAttribute(key, value);
  for (const child of children.flat(2)) if (child) element.append(child);
  return element;
}

// ---- The address

const state = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

function address(changes, from = state()) {
  return "#" + new URLSearchParams(Object.entries({ ...from, ...changes }).filter(([, value]) => value));
}

function go(changes, replace = false) {
  history[replace ? "replaceState" : "pushState"](null, "", address(changes));
  draw();
}

// A crystal is known by its name, and by its UUID or its place too if another has that name.
const namesakes = new Map();
for (const row of rows) namesakes.set(row.name, (namesakes.get(row.name) ?? 0) + 1);
rows.forEach((row, place) => {
  row.place = place;
  row.key = row.name && namesakes.get(row.name) === 1 ? row.name : `${row.name}@${row.file ?? row.uuid ?? place}`;
  row.title = row.formula ?? row.input_formula ?? (row.name || row.uuid);
});

// ---- Values

const flat = (value) => (Array.isArray(value) ? value.join(" ") : (value ?? ""));
const label = (name) => (columns[name].unit ? `${name} (${columns[name].unit})` : name);
const marksOf = (row) => row.quality ?? [];
const hasMark = (row, test) => marksOf(row).some((mark) => Object.hasOwn(marks, mark) && test(marks[mark]));
const isVoid = (row, name) => hasMark(row, (mark) => mark.voids.includes(name));
const isUsable = (row, name) => row[name] != null && !isVoid(row, name);
const doubt = (row) => (hasMark(row, (mark) => mark.doubtful) ? "doubtful" : null);

// As in the terminal: the uncertainty is rounded up to one digit, and the value ends there.
function cellText(row, name) {
  const [value, uncertainty] = [row[name], row[`${name}_uncertainty`]];
  if (typeof value !== "number") return String(flat(value));
  if (!uncertainty) return String(Math.abs(value) > 1e-12 ? Number(value.toPrecision(4)) : 0);
  const step = 10 ** Math.floor(Math.log10(uncertainty));
  const bar = Math.ceil(uncertainty / step - 1e-9) * step;
  const decimals = Math.min(-Math.floor(Math.log10(bar) + 1e-9), 7);
  const fixed = (x) => (Math.round(x * 10 ** decimals) / 10 ** decimals + 0).toFixed(Math.max(decimals, 0));
  return `${fixed(value)} ± ${fixed(bar)}`;
}

// ---- Searching and sorting

// The same for SiO2, O2Si and Si3O6; null for what is no formula.
function composition(formula) {
  const text = formula.replace(/\((\w+)\)(\d{0,2})/g, (_, group, times) => group.repeat(times || 1));
  if (!/^([A-Z][a-z]?([1-9]\d*)?)+$/.test(text)) return null;
  const counts = new Map();
  for (const [, symbol, count] of text.matchAll(/([A-Z][a-z]?)(\d*)/g)) {
    if (!symbols.includes(symbol)) return null;
    counts.set(symbol, (counts.get(symbol) ?? 0) + Number(count || 1));
  }
  const total = [...counts.values()].reduce((a, b) => a + b);
  return [...counts].map(([symbol, count]) => `${symbol}${count / total}`).sort().join();
}

// Whether "tepb" is made of the parts "pb" and "te".
function spells(word, parts) {
  if (!parts.length) return word === "";
  return parts.some((part) => word.startsWith(part) && spells(word.slice(part.length), parts.filter((p) => p !== part)));
}

for (const row of rows) {
  const formula = row.formula ?? row.input_formula ?? "";
  const text = [row.name, row.prototype, row.space_group, row.quality, row.status, row.error, row.reason].map(flat).join(" ");
  row.index = {
    composition: composition(formula),
    elements: formula.match(/[A-Z][a-z]?/g) ?? [],
    parts: (formula.match(/[A-Z][a-z]?\d*/g) ?? []).map((part) => part.toLowerCase()),
    words: ` ${text} ${text.replace(/[-_/.(]/g, " ")}`.toLowerCase(),
  };
}
const present = [...new Set(rows.flatMap((row) => row.index.elements))];

function matcher(word) {
  if (word.length > 1 && word.startsWith("-")) {
    const matches = matcher(word.slice(1));
    return (row) => !matches(row);
  }
  const lower = word.toLowerCase();
  const element = symbols.includes(word) ? word : word === lower && present.find((symbol) => symbol.toLowerCase() === word);
  if (element) return (row) => row.index.elements.includes(element);
  const wanted = composition(word);
  if (wanted) return (row) => row.index.composition === wanted || row.space_group === word || row.name === word;
  const isUuid = (row) => word.length >= 8 && row.uuid?.startsWith(lower);
  return (row) => spells(lower, row.index.parts) || row.index.words.includes(` ${lower}`) || isUuid(row);
}

const collator = new Intl.Collator(undefined, { numeric: true });

// Rows without a usable value come last in either direction.
function sorted(found, name, descending, bySize) {
  const size = bySize ? Math.abs : Number;
  const compare = columns[name].numeric ? (a, b) => size(a) - size(b) : (a, b) => collator.compare(flat(a), flat(b));
  const usable = found.filter((row) => isUsable(row, name));
  usable.sort((a, b) => (descending ? -1 : 1) * compare(a[name], b[name]));
  return usable.concat(found.filter((row) => !isUsable(row, name)));
}

function selected({ q = "", sort, down, size }) {
  const tests = q.normalize("NFKC").split(/[\s,]+/).filter(Boolean).map(matcher);
  const found = rows.filter((row) => tests.every((test) => test(row)));
  return names.includes(sort) ? sorted(found, sort, down, size) : found;
}

// ---- The table

const listed = shown.filter((name) => !["name", "formula", "status", "quality", "reason"].includes(name));
const pill = (text) => make("span", { class: "mark", title: marks[text]?.meaning }, text);
const pills = (row) => [row.status === "done" ? [] : [row.status], marksOf(row)].flat().map(pill);
const link = (row, view) => address({ crystal: row.key }, view);

function tableRow(row, view) {
  const heading = make("th", { scope: "row" }, make("a", { href: link(row, view) }, row.title), " ", make("small", {}, row.name));
  const cells = listed.map((name) => {
    const kind = `${columns[name].numeric ? "number" : "text"}${isVoid(row, name) ? " void" : ""}`;
    return make("td", { class: kind, "data-label": label(name) }, cellText(row, name));
  });
  const reason = make("td", { class: "reason", colspan: listed.length || 1 }, row.reason);
  return make("tr", { class: row.status }, heading, make("td", { class: "quality" }, pills(row)), row.formula ? cells : reason);
}

function drawTable(found, view) {
  const count = Number(view.rows) || ROWS_AT_ONCE;
  document.querySelector("tbody").replaceChildren(...found.slice(0, count).map((row) => tableRow(row, view)));
  byId("more").hidden = found.length <= count;
  for (const heading of document.querySelectorAll("thead th")) {
    heading.ariaSort = heading.dataset.name === view.sort ? (view.down ? "descending" : "ascending") : null;
  }
}

// The menu does the same for the keyboard, so that Tab reaches the rows soon.
function columnHeading(name) {
  const { numeric, unit, meaning } = columns[name];
  const attributes = { scope: "col", class: numeric ? "number" : "text", title: meaning, "data-name": name };
  const wrappable = name.split(/(?<=_)/).map((word) => [word, make("wbr")]);
  const heading = make("th", attributes, make("button", { tabindex: -1 }, wrappable), make("small", {}, unit));
  heading.addEventListener("click", () => go({ sort: name, down: state().sort === name && !state().down && 1 }));
  return heading;
}

// ---- The plots

function ranking(found, name, view) {
  const rivals = found.filter((row) => isUsable(row, name) && !hasMark(row, (mark) => mark.unranked));
  const leaders = sorted(rivals, name, true, true).slice(0, LEADERS);
  const bars = leaders.map((row) => {
    const style = `--share: ${(100 * Math.abs(row[name] / leaders[0][name]) || 0).toFixed(1)}%`;
    const who = make("span", {}, row.title, " ", make("small", {}, row.prototype ?? row.space_group));
    return make("li", {}, make("a", { href: link(row, view), class: doubt(row), style }, who, make("span", {}, cellText(row, name))));
  });
  const ruledOut = found.filter((row) => row[name] != null).length - rivals.length;
  const note = `By size${ruledOut ? `; marks rule out ${ruledOut}` : ""}.`;
  const heading = make("h2", { title: columns[name].meaning }, label(name));
  return make("section", { "data-name": name }, heading, make("p", { class: "quiet" }, bars.length ? note : `None. ${note}`), make("ol", {}, bars));
}

// From values to pixels between `start` and `end`. It is logarithmic where positive values span a factor of 30.
function axis(numbers, start, end) {
  const [least, most] = [Math.min, Math.max].map((pick) => numbers.reduce((a, b) => pick(a, b)));
  const logarithmic = least > 1e-6 && most > 30 * least;
  const scale = logarithmic ? Math.log10 : Number;
  const margin = 0.05 * (scale(most) - scale(least)) || 1;
  const [low, high] = [scale(least) - margin, scale(most) + margin];
  const decade = 10 ** Math.floor(Math.log10((high - low) / 6));
  const step = logarithmic ? 1 : [1, 2, 5, 10].find((factor) => (high - low) / (factor * decade) <= 8) * decade;
  const steps = Array.from({ length: 12 }, (_, n) => (Math.floor(low / step) + n) * step);
  const ticks = logarithmic ? steps.flatMap((power) => [10 ** power, 3 * 10 ** power]) : steps;
  return {
    ticks: ticks.filter((tick) => low <= scale(tick) && scale(tick) <= high).map((tick) => Number(tick.toPrecision(10))),
    at: (value) => (start + ((end - start) * (scale(value) - low)) / (high - low)).toFixed(1),
  };
}

function drawScatter(found, view, x, y) {
  const points = found.filter((row) => isUsable(row, x) && isUsable(row, y));
  const width = Math.min(byId("rankings").clientWidth, 900);
  const [left, height] = [48, Math.min(420, width)];
  byId("scatter").setAttribute("style", `width: ${width}px; height: ${points.length && height}px`);
  if (!points.length) return byId("scatter").replaceChildren();
  const across = axis(points.map((row) => row[x]), left, width - 10);
  const up = axis(points.map((row) => row[y]), height - 24, 4);
  const grid = [
    across.ticks.map((tick) => [
      make("svg:line", { x1: across.at(tick), x2: across.at(tick), y1: 0, y2: height - 24 }),
      make("svg:text", { x: across.at(tick), y: height - 8, "text-anchor": "middle" }, String(tick)),
    ]),
    up.ticks.map((tick) => [
      make("svg:line", { x1: left, x2: width, y1: up.at(tick), y2: up.at(tick) }),
      make("svg:text", { x: left - 6, y: up.at(tick), dy: 4, "text-anchor": "end" }, String(tick)),
    ]),
  ];
  const dots = points.map((row) => {
    const hint = make("svg:title", {}, `${row.title}, ${row.prototype ?? row.space_group}: ${cellText(row, y)}`);
    const dot = make("svg:circle", { cx: across.at(row[x]), cy: up.at(row[y]), r: points.length > 1000 ? 2.5 : 4 }, hint);
    return make("svg:a", { href: link(row, view), class: doubt(row), tabindex: -1 }, dot);
  });
  byId("scatter").replaceChildren(make("svg:g", {}, grid.flat()), make("svg:g", {}, dots));
}

const filled = names.filter((name) => !name.endsWith("_uncertainty") && rows.some((row) => row[name] != null));
const numbers = filled.filter((name) => columns[name].numeric);

function drawPlots(found, view) {
  byId("rankings").replaceChildren(...ranked.map((name) => ranking(found, name, view)));
  const [x, y] = [[view.x, "gap_ev"], [view.y, ...ranked]].map((wishes) => [...wishes, ...numbers].find((name) => numbers.includes(name)));
  [byId("x").value, byId("y").value] = [x, y];
  drawScatter(found, view, x, y);
}

// ---- One crystal, and files to take away

function save(name, text) {
  const href = URL.createObjectURL(new Blob([text], { type: "application/octet-stream" }));
  make("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

// An apostrophe keeps a spreadsheet from running text as a formula.
function csvCell(value) {
  const text = typeof value === "number" ? String(value) : String(flat(value)).replace(/^(?=\s*[-=+@])/, "'");
  return /[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

function saveTable() {
  const lines = [names, ...selected(state()).map((row) => values[row.place])];
  save("table.csv", lines.map((cells) => cells.map(csvCell).join() + "\r\n").join(""));
}

// A crystal's report and files are stored compressed, and unpacked only when it is opened.
async function bundleOf(row) {
  const stored = byId(`bundle-${row.place}`);
  if (!stored) return null;
  const bytes = Uint8Array.from(atob(stored.textContent), (letter) => letter.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

const entry = (term, ...description) => [make("dt", {}, term), make("dd", {}, description)];

async function drawCrystal(row) {
  const valueList = (wanted) => make("dl", {}, wanted.filter((name) => cellText(row, name)).map((name) => {
    const value = make("span", { class: isVoid(row, name) ? "void" : null }, `${cellText(row, name)} ${columns[name].unit}`);
    return entry(name, value, " ", make("small", {}, columns[name].numeric && columns[name].meaning));
  }));
  const main = [...new Set([...listed, "xc", "ecut", "kmesh", "pseudos", "uuid"])];
  const [files, report] = [make("div", { class: "bar" }), make("pre", { tabindex: 0, hidden: "" })];
  byId("heading").replaceChildren(row.title, " ", make("small", {}, row.name));
  byId("crystal").replaceChildren(make("div", {},
    row.status !== "done" && make("p", {}, pill(row.status), row.reason),
    marksOf(row).map((mark) => make("p", {}, pill(mark), marks[mark]?.meaning)),
    files,
    valueList(main),
    make("details", {}, make("summary", {}, "All other values"), valueList(filled.filter((name) => !main.includes(name)))),
    report,
  ));
  if (!dialog.open) dialog.showModal();
  dialog.scrollTop = 0;
  const bundle = await bundleOf(row);
  if (!bundle) return row.formula && files.append(make("span", { class: "quiet" }, "For the tensors and files, write this page with --reports."));
  for (const { caption, name, text } of bundle.files) {
    files.appendChild(make("button", { title: name }, caption)).addEventListener("click", () => save(name, text));
  }
  report.textContent = bundle.report;
  report.hidden = false;
}

// ---- Drawing, and what the reader can do

let drawn = null;
let typing = false; // one search is one step of the history, however many letters it has

function draw() {
  const { crystal, ...view } = state();
  const [found, opened] = [selected(view), rows.find((row) => row.key === crystal)];
  const tab = ["plots", "key", "cite"].includes(view.view) ? view.view : "";
  if (drawn !== address({}, view)) { // opening a crystal leaves the view behind it, and its focus, as they are
    drawn = address({}, view);
    if (byId("search").value !== (view.q ?? "")) byId("search").value = view.q ?? "";
    byId("sort").value = names.includes(view.sort) ? view.sort : "name";
    for (const box of ["down", "size"]) byId(box).checked = Boolean(view[box]);
    for (const part of document.querySelectorAll("[data-shown-in]")) part.hidden = part.dataset.shownIn !== tab;
    for (const anchor of document.querySelectorAll("nav a")) {
      anchor.href = address({ view: anchor.dataset.view }, view);
      anchor.ariaCurrent = anchor.dataset.view === tab ? "page" : null;
    }
    if (tab === "") drawTable(found, view);
    if (tab === "plots") drawPlots(found, view);
  }
  const count = `${found.length < rows.length ? `${found.length} of ` : ""}${rows.length} crystal${rows.length === 1 ? "" : "s"}`;
  byId("count").textContent = crystal && !opened ? `${count}; none is called ${crystal}` : count;
  document.title = [opened?.title, document.querySelector("h1").textContent].filter(Boolean).join(" · ");
  if (opened) drawCrystal(opened);
  else dialog.close();
}

const options = (wanted) => wanted.map((name) => make("option", { value: name }, name));
document.querySelector("thead").append(make("tr", {}, ["formula", "quality", ...listed].map(columnHeading)));
byId("sort").append(...options([...new Set(["name", "formula", "quality", ...listed])]));
for (const id of ["x", "y"]) byId(id).append(...numbers.map((name) => make("option", { value: name }, label(name))));
byId("marks").append(...Object.entries(marks).flatMap(([mark, { meaning }]) => entry(pill(mark), meaning)));
byId("columns").append(...[...new Set([...shown, ...filled])].flatMap((name) => entry(label(name), columns[name].meaning)));

byId("search").addEventListener("input", ({ target }) => {
  go({ q: target.value, rows: null }, typing);
  typing = true;
});
byId("search").addEventListener("change", () => (typing = false));
for (const id of ["sort", "x", "y"]) byId(id).addEventListener("change", ({ target }) => go({ [id]: target.value }));
for (const id of ["down", "size"]) {
  byId(id).addEventListener("change", ({ target }) => go({ sort: byId("sort").value, [id]: target.checked && 1 }));
}
byId("more").addEventListener("click", () => {
  const count = document.querySelector("tbody").rows.length;
  go({ rows: 2 * count }, true);
  document.querySelector("tbody").rows[count].querySelector("a").focus();
});
byId("csv").addEventListener("click", saveTable);
byId("close").addEventListener("click", () => go({ crystal: null }));
dialog.addEventListener("close", () => !dialog.open && rows.some((row) => row.key === state().crystal) && go({ crystal: null }));
addEventListener("hashchange", () => {
  typing = false;
  draw();
});
addEventListener("resize", () => state().view === "plots" && drawPlots(selected(state()), { ...state(), crystal: null }));
draw();
