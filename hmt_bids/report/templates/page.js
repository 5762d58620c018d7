// What every page does: pictures that flicker and enlarge, printing, and the way back to the group's page.
for (const button of document.querySelectorAll("button[data-rows]")) {
  const frame = button.closest("figure").querySelector(".frame"), image = frame.firstElementChild;
  button.onclick = () => {
    const row = (image.naturalHeight - button.dataset.footer) / button.dataset.rows;
    frame.style.setProperty("--shape", `${image.naturalWidth} / ${row}`);
    frame.style.setProperty("--row", `${-100 * row / image.naturalHeight}%`);
    button.setAttribute("aria-pressed", frame.classList.toggle("flickering"));
  };
}
for (const frame of document.querySelectorAll(".frame")) {
  frame.onclick = () => frame.classList.toggle("enlarged");
}

addEventListener("beforeprint", () => {
  const closed = document.querySelectorAll("details:not([open])");
  closed.forEach((part) => { part.open = true; });
  addEventListener("afterprint", () => closed.forEach((part) => { part.open = false; }), { once: true });
});

// A subject's page is written before the group's, so it learns of that page from the link that was followed.
for (const link of document.querySelectorAll("a[data-back]")) {
  link.onpointerdown = link.onclick = () => {
    link.setAttribute("href", link.getAttribute("href").replace(/(\?.*)?#/, `?back=${link.dataset.back}#`));
  };
}
const back = new URLSearchParams(location.search).get("back");
if (/^(analyses\/[\w-]+\/)?group\.html$/.test(back)) {
  document.body.append(Object.assign(document.createElement("a"), { href: back, className: "back", textContent: "Group report" }));
}
