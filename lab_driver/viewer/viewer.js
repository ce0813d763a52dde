// Asks the server which sections have changed, and puts those in place.
"use strict";

const main = document.querySelector("main");
const query = new URLSearchParams(location.search);
const intervalMs = query.has("run") ? 300 : 1500;

if (query.has("token")) {
  // The cookie holds it now, and an address is too easily passed on.
  query.delete("token");
  history.replaceState(null, "", `?${query}`);
}

function show(sections) {
  const wanted = sections.map((section) => section.id);
  if (wanted.join() !== [...main.children].map((child) => child.id).join()) {
    const make = (id) => Object.assign(document.createElement("section"), { id });
    main.replaceChildren(...wanted.map((id) => document.getElementById(id) ?? make(id)));
  }
  for (const { id, stamp, html } of sections) {
    if (html === null) continue;
    const section = document.getElementById(id);
    section.innerHTML = html; // escaped by the server's templates
    section.dataset.stamp = stamp;
  }
}

function fitReport() {
  const frame = document.querySelector("iframe");
  const page = frame?.contentDocument?.documentElement;
  if (page?.offsetHeight > 100) frame.style.height = `${page.offsetHeight + 20}px`;
}

async function renew() {
  const asked = new URLSearchParams(query);
  asked.set("shown", [...main.children].map((child) => child.dataset.stamp).join());
  let answered = false;
  try {
    const response = await fetch(`news?${asked}`, { signal: AbortSignal.timeout(30000) });
    if (response.ok) {
      show(await response.json());
      answered = true;
    }
  } catch {
    // The banner says so, and the next round tries again.
  }
  document.getElementById("lost").hidden = answered;
  fitReport();
  setTimeout(renew, intervalMs);
}

setTimeout(renew, intervalMs);
