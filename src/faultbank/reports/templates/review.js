// The marks on a report's events. The browser keeps them by the log's name and each event's place.
var unsavedMarks = false;

function reviewed() {
  const review = document.getElementById("review");
  if (!review) return { inputs: [] };
  const [header, ...rows] = JSON.parse(review.dataset.events);
  const inputs = [...review.querySelectorAll("li input")].map((input) => {
    const row = rows[input.closest("li").dataset.row];
    const place = ["log", "asset", "position", "start"].map((name) => row[header.indexOf(name)]);
    return { input, row, key: JSON.stringify([...place, input.name]) };
  });
  return { name: `faultbank marks ${review.dataset.log}`, header, rows, inputs };
}

function keptMarks(name, marks) {
  window.marksInMemory ??= {};
  marksInMemory[name] = marks ?? marksInMemory[name];
  try {
    if (marks) localStorage.setItem(name, JSON.stringify(marks));
    return JSON.parse(localStorage.getItem(name)) ?? {};
  } catch {
    return marksInMemory[name] ?? {}; // the browser keeps nothing for this page
  }
}

function restoreMarks() {
  const { name, inputs } = reviewed();
  const marks = name ? { ...keptMarks(name) } : {};
  for (const { input, key } of inputs) {
    input.value = marks[key] ?? input.value;
    delete marks[key];
  }
  const left = Object.entries(marks).filter(([key, mark]) => mark && key.endsWith('"fault"]'));
  if (!left.length) return;
  const told = left.map(([key, mark]) => `${mark} (${JSON.parse(key)[3]})`).join(", ");
  document.getElementById("orphans").textContent = `Earlier marks fit no event of this report: ${told}.`;
}

document.addEventListener("input", (event) => {
  const { name, inputs } = event.target.closest("#review") ? reviewed() : { inputs: [] };
  const changed = inputs.find(({ input }) => input === event.target);
  if (!changed) return;
  keptMarks(name, { ...keptMarks(name), [changed.key]: event.target.value });
  unsavedMarks = true;
});

// Downloads the events as `diagnose --events` writes them, with each mark in place of the fault.
document.addEventListener("click", (event) => {
  if (event.target.id !== "download") return;
  const { header, rows, inputs } = reviewed();
  for (const { input, row } of inputs) {
    row[header.indexOf(input.name)] = input.value.trim().replace(/^([=+@]|-(?![\d.]+$))/, "'$&");
  }
  const cell = (text) => (/[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text);
  const lines = [header, ...rows].map((row) => row.map(cell).join(",") + "\n");
  const href = URL.createObjectURL(new Blob(lines, { type: "text/csv" }));
  Object.assign(document.createElement("a"), { href, download: "reviewed.csv" }).click();
  unsavedMarks = false;
});

restoreMarks();
