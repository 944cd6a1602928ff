// Every page works without this file. It adds waiting states, dropping a file, and live updates.
"use strict";

const say = (text) => { document.getElementById("status").textContent = text; };

document.addEventListener("submit", (event) => {
  const form = event.target;
  if (form.ariaBusy === "true") return event.preventDefault();
  form.ariaBusy = "true";
  say(form.dataset.busy || "");
});

window.addEventListener("pageshow", () => {
  for (const form of document.forms) form.ariaBusy = null;
  say("");
});

for (const zone of document.querySelectorAll("form.drop")) {
  const input = zone.querySelector("input[type=file]");
  zone.addEventListener("dragover", (event) => { event.preventDefault(); zone.classList.add("over"); });
  zone.addEventListener("dragleave", () => zone.classList.remove("over"));
  zone.addEventListener("drop", (event) => {
    event.preventDefault();
    input.files = event.dataTransfer.files;
    zone.requestSubmit();
  });
}

let lost = false;
let shown = document.getElementById("live")?.outerHTML;

async function refresh() {
  try {
    const response = await fetch(location.pathname);
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    const fresh = page.getElementById("live");
    if (fresh.outerHTML !== shown) {
      const { id, pathname } = document.activeElement;
      const inside = document.getElementById("live").contains(document.activeElement);
      shown = fresh.outerHTML;
      document.getElementById("live").replaceWith(fresh);
      const same = (each) => (id ? each.id === id : pathname && each.pathname === pathname);
      if (inside) [...fresh.querySelectorAll("a, button")].find(same)?.focus();
    }
    if (lost) say("");
    lost = false;
  } catch {
    lost = true;
    say("This page cannot be brought up to date. Trying again…");
  }
  schedule();
}

function schedule() {
  const pause = document.getElementById("live")?.dataset.live;
  if (pause) setTimeout(refresh, pause);
}

schedule();
