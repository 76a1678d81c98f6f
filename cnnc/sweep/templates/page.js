const [model, filter, area, front] = ["model", "filter", "area", "front"].map((id) => document.getElementById(id));
const sections = [...document.querySelectorAll("section.model")];
const fastestFirst = sections.map((section) => [...section.querySelectorAll("tbody tr")]);

function choose(section, point) {
  for (const element of section.querySelectorAll("[data-point]")) {
    const isChosen = element.dataset.point === point;
    if (element.matches(".detail")) element.hidden = !isChosen;
    else element.classList.toggle("chosen", isChosen);
  }
}

// A word may stand anywhere in a row, but `ports=1` must not find `ports=16`.
function passes(row) {
  const settings = `${row.dataset.settings} `.toLowerCase();
  const text = settings + row.textContent.toLowerCase();
  const words = filter.value.toLowerCase().split(/\s+/);
  return words.every((word) => (/=./.test(word) ? settings.includes(`${word} `) : text.includes(word)))
    && !(Number(row.dataset.area) > area.valueAsNumber)
    && (row.dataset.front === "1" || !front.checked);
}

function update() {
  sections.forEach((section, at) => {
    section.hidden = at !== model.selectedIndex;
    const rows = fastestFirst[at];
    for (const row of rows) row.hidden = !passes(row);
    const shown = rows.filter((row) => !row.hidden);
    const points = new Set(shown.map((row) => row.dataset.point));
    for (const dot of section.querySelectorAll("circle")) dot.classList.toggle("out", !points.has(dot.dataset.point));
    const within = area.value ? ` within ${area.value} mm²` : "";
    section.querySelector(".answer").textContent = shown.length
      ? `The fastest of ${shown.length}${within} is ${shown[0].dataset.summary}.`
      : "No point is left.";
    choose(section, shown[0]?.dataset.point);
  });
}

function compare(first, second) {
  const difference = Number(first) - Number(second);
  return Number.isNaN(difference) ? first.localeCompare(second, "en", { numeric: true }) : difference;
}

function sortBy(heading) {
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const body = heading.closest("table").tBodies[0];
  const value = (row) => row.cells[heading.cellIndex].dataset.value ?? row.cells[heading.cellIndex].textContent;
  for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  body.append(...[...body.rows].sort((a, b) => sign * compare(value(a), value(b))));
}

for (const section of sections) {
  const pick = (event) => {
    const element = event.target.closest("tr[data-point], circle");
    if (element) choose(section, element.dataset.point);
  };
  section.addEventListener("click", pick);
  section.addEventListener("focusin", pick);
  for (const heading of section.querySelectorAll("th")) heading.addEventListener("click", () => sortBy(heading));
}
for (const control of [model, filter, area, front]) control.addEventListener("input", update);
update();
