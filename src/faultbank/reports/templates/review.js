// Downloads the events as `diagnose --events` writes them, with each mark in place of the fault.
document.addEventListener("click", (event) => {
  if (event.target.id !== "download") return;
  const review = document.getElementById("review");
  const [header, ...rows] = JSON.parse(review.dataset.events);
  review.querySelectorAll("tbody input").forEach((mark, row) => {
    rows[row][header.indexOf("fault")] = mark.value.trim().replace(/^[=+\-@]/, "'$&");
  });
  const cell = (text) => (/[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text);
  const lines = [header, ...rows].map((row) => row.map(cell).join(",") + "\n");
  const href = URL.createObjectURL(new Blob(lines, { type: "text/csv" }));
  Object.assign(document.createElement("a"), { href, download: "reviewed.csv" }).click();
});
