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

// A list of values shows only those of the column that another field names.
for (const values of document.querySelectorAll("select[data-values-of]")) {
  const column = document.getElementById(values.dataset.valuesOf);
  const narrow = () => {
    for (const group of values.querySelectorAll("optgroup")) {
      group.hidden = group.disabled = group.dataset.column !== column.value;
    }
    if (values.selectedOptions[0]?.parentElement.disabled) values.value = "";
  };
  column.addEventListener("change", narrow);
  narrow();
}

// A click is lost if its target is replaced while the button is down, so updates wait for it.
let pressed = false;
document.addEventListener("pointerdown", () => { pressed = true; });
for (const ending of ["pointerup", "pointercancel", "contextmenu", "blur"]) {
  window.addEventListener(ending, () => setTimeout(() => { pressed = false; }));
}

let lost = false;
let shown = document.getElementById("live")?.outerHTML;

async function refresh() {
  try {
    const response = await fetch(location.pathname + location.search);
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    const fresh = page.getElementById("live");
    if (fresh.outerHTML !== shown && !pressed) {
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
