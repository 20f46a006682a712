// Keeps the parts marked data-live up to date, and says so when it cannot: a stale page must not look calm.
const here = (path) => new URL(path, location.origin + location.pathname);
let fresh = new Date();

async function refresh() {
  try {
    const options = { headers: { Accept: "text/html" }, signal: AbortSignal.timeout(20000) };
    const reply = await fetch(here(location.search), options);
    if (reply.status === 401) return location.reload();
    if (!reply.ok) throw new Error((await reply.json()).message);
    const page = new DOMParser().parseFromString(await reply.text(), "text/html");
    for (const part of page.querySelectorAll("[data-live]")) {
      const shown = document.getElementById(part.id);
      if (shown.outerHTML !== part.outerHTML) shown.replaceWith(part);
    }
    document.title = page.title;
    document.getElementById("stale").textContent = "";
    fresh = new Date();
  } catch (error) {
    const since = fresh.toLocaleTimeString();
    document.getElementById("stale").textContent = `Not refreshed since ${since}: ${error.message}`;
  }
}

setInterval(refresh, 5000);
