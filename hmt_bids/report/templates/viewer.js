// Maps on their anatomy, and the flicker between two rows of a picture. report/viewer.py describes the data.
const PIXEL_MM = 0.7;
const anatomies = new Map();

function anatomyOf(id) {
  if (!anatomies.has(id)) {
    const image = document.getElementById(id);
    const { shape, origin, size, columns } = JSON.parse(image.dataset.geometry);
    const [width, height] = [image.naturalWidth, image.naturalHeight];
    const context = Object.assign(document.createElement("canvas"), { width, height }).getContext("2d");
    context.drawImage(image, 0, 0);
    const pixels = context.getImageData(0, 0, width, height).data;
    const tiles = Array.from({ length: shape[2] }, (_, k) => (Math.floor(k / columns) * shape[1] * width) + (k % columns) * shape[0]);
    const inSlice = (k, i, j, u, v) => {
      const at = 4 * (tiles[k] + j * width + i), below = at + 4 * width;
      return (1 - v) * ((1 - u) * pixels[at] + u * pixels[at + 4]) + v * ((1 - u) * pixels[below] + u * pixels[below + 4]);
    };
    const gray = (point) => {
      const [x, y, z] = [0, 1, 2].map((axis) => Math.min(Math.max((point[axis] - origin[axis]) / size, 0), shape[axis] - 1.001));
      const [i, j, k] = [x | 0, y | 0, z | 0];
      return (k + 1 - z) * inSlice(k, i, j, x - i, y - j) + (z - k) * inSlice(k + 1, i, j, x - i, y - j);
    };
    anatomies.set(id, { gray, low: origin, high: origin.map((start, axis) => start + size * (shape[axis] - 1)) });
  }
  return anatomies.get(id);
}

function mapOf({ shape, voxelFromWorld, voxels }) {
  const bytes = atob(voxels), count = shape[0] * shape[1] * shape[2];
  const z = new Float32Array(count + 1), passes = new Uint8Array(count + 1);
  for (let n = 0, place = -1; n < bytes.length; n += 2) {
    const first = bytes.charCodeAt(n), second = bytes.charCodeAt(n + 1), level = second & 127;
    place += (first & 127) + 1;
    z[place] = (second > 127 ? -1 : 1) * (level < 100 ? level / 10 : level - 90);
    passes[place] = first >> 7;
  }
  const placeOf = (point) => {
    const [i, j, k] = voxelFromWorld.map((row) => Math.round(row[0] * point[0] + row[1] * point[1] + row[2] * point[2] + row[3]));
    return Math.min(i, j, k, shape[0] - 1 - i, shape[1] - 1 - j, shape[2] - 1 - k) < 0 ? count : i + shape[0] * (j + shape[1] * k);
  };
  return { z, passes, placeOf };
}

function colourOf(share) {
  const [a, b, c] = share > 0 ? [[179, 0, 0], [255, 106, 0], [255, 255, 102]] : [[26, 26, 204], [31, 143, 255], [179, 245, 255]];
  const along = 2 * Math.min(Math.abs(share), 1), [from, to, part] = along < 1 ? [a, b, along] : [b, c, along - 1];
  return from.map((value, channel) => value + part * (to[channel] - value));
}

function startViewer(viewer) {
  const data = JSON.parse(viewer.querySelector("script").textContent);
  const anatomy = anatomyOf(viewer.dataset.anatomy), map = mapOf(data);
  const [canvases, sliders] = ["canvas", ".panels input"].map((selector) => [...viewer.querySelectorAll(selector)]);
  const [threshold, corrected] = ["threshold", "corrected"].map((name) => viewer.querySelector(`[name=${name}]`));
  const shown = (axis) => [0, 1, 2].filter((other) => other !== axis);
  let point = data.start;

  function drawPanel(canvas, axis) {
    const [across, up] = shown(axis), at = [...point], context = canvas.getContext("2d");
    const image = context.createImageData(canvas.width, canvas.height), least = threshold.valueAsNumber - 0.01;
    for (let row = 0, n = 0; row < canvas.height; row++) {
      at[up] = anatomy.high[up] - row * PIXEL_MM;
      for (let column = 0; column < canvas.width; column++, n += 4) {
        at[across] = anatomy.low[across] + column * PIXEL_MM;
        const gray = anatomy.gray(at), place = map.placeOf(at), z = map.z[place];
        const faint = 0.4 * Math.min(Math.max(Math.abs(z) / 2 - 1, 0), 1);
        const opacity = corrected.checked ? map.passes[place] || faint : +(Math.abs(z) >= least);
        const colour = opacity ? colourOf(z / data.limit) : [0, 0, 0];
        for (let channel = 0; channel < 3; channel++) image.data[n + channel] = gray + opacity * (colour[channel] - gray);
        image.data[n + 3] = 255;
      }
    }
    context.putImageData(image, 0, 0);
    const [x, y] = [point[across] - anatomy.low[across], anatomy.high[up] - point[up]].map((mm) => Math.round(mm / PIXEL_MM));
    context.fillStyle = "#5fe08a";
    for (const start of [-13, 6]) {
      context.fillRect(x + start, y, 8, 1);
      context.fillRect(x, y + start, 1, 8);
    }
    context.fillStyle = "#c8ccd2";
    context.font = "10px sans-serif";
    context.fillText(`${axis ? "L" : "Back"}   ${"xyz"[axis]} = ${Math.round(point[axis])}`, 3, canvas.height - 4);
  }

  function goTo(place) {
    point = place.map((mm, axis) => Math.min(Math.max(mm, anatomy.low[axis]), anatomy.high[axis]));
    sliders.forEach((slider, axis) => { slider.value = point[axis]; });
    canvases.forEach(drawPanel);
    const z = map.z[map.placeOf(point)];
    viewer.querySelector(".place").value = `${point.map((mm) => Math.round(mm)).join(", ")} mm: ${z ? `z = ${z.toFixed(1)}` : `|z| < ${data.least}`}`;
    viewer.querySelector(".level").value = corrected.checked ? "" : `|z| ≥ ${threshold.valueAsNumber.toFixed(1)}, uncorrected`;
  }

  canvases.forEach((canvas, axis) => {
    const [across, up] = shown(axis), slider = sliders[axis];
    [canvas.width, canvas.height] = [across, up].map((each) => Math.round((anatomy.high[each] - anatomy.low[each]) / PIXEL_MM));
    canvas.parentNode.style.flexGrow = canvas.width / canvas.height;
    Object.assign(slider, { min: Math.ceil(anatomy.low[axis]), max: Math.floor(anatomy.high[axis]) });
    const along = (mm) => goTo(point.map((value, each) => (each === axis ? mm : value)));
    slider.oninput = () => along(slider.valueAsNumber);
    canvas.onpointerdown = canvas.onpointermove = (event) => {
      if (!event.buttons) return;
      const scale = PIXEL_MM * canvas.width / canvas.clientWidth, place = [...point];
      [place[across], place[up]] = [anatomy.low[across] + event.offsetX * scale, anatomy.high[up] - event.offsetY * scale];
      goTo(place);
    };
    // Only once it has been clicked, so that the page still scrolls past it.
    canvas.addEventListener("wheel", (event) => {
      if (document.activeElement !== canvas) return;
      event.preventDefault();
      along(point[axis] - 2 * Math.sign(event.deltaY));
    }, { passive: false });
  });
  Object.assign(threshold, { min: data.least, max: Math.min(data.limit, 15), value: threshold.defaultValue });
  threshold.oninput = () => { corrected.checked = false; goTo(point); };
  corrected.onchange = () => { threshold.value = corrected.checked ? threshold.defaultValue : threshold.value; goTo(point); };
  viewer.querySelector(".save").onclick = () => save(canvases);
  for (const button of viewer.closest("details").querySelectorAll("[data-peak]")) {
    button.closest("tr").onclick = () => { goTo(JSON.parse(button.dataset.peak)); viewer.scrollIntoView({ block: "nearest" }); };
  }
  goTo(point);
}

function save(canvases) {
  const width = canvases.reduce((sum, each) => sum + each.width, 0), height = Math.max(...canvases.map((each) => each.height));
  const whole = Object.assign(document.createElement("canvas"), { width, height }), context = whole.getContext("2d");
  context.fillRect(0, 0, width, height);
  canvases.reduce((left, each) => { context.drawImage(each, left, height - each.height); return left + each.width; }, 0);
  Object.assign(document.createElement("a"), { href: whole.toDataURL(), download: "map.png" }).click();
}

function startFlicker(button) {
  const frame = button.closest("figure").querySelector(".frame"), image = frame.firstElementChild;
  button.onclick = () => {
    const row = (image.naturalHeight - button.dataset.footer) / button.dataset.rows, on = frame.classList.toggle("flickering");
    frame.style.aspectRatio = on ? `${image.naturalWidth} / ${row}` : "";
    frame.style.setProperty("--row", `${-100 * row / image.naturalHeight}%`);
    button.setAttribute("aria-pressed", on);
  };
}

addEventListener("load", () => {
  const waiting = new Set(document.querySelectorAll(".viewer"));
  const startOpened = () => {
    for (const viewer of waiting) {
      if (!viewer.closest("details:not([open])") && waiting.delete(viewer)) startViewer(viewer);
    }
  };
  document.addEventListener("toggle", startOpened, true);
  startOpened();
  document.querySelectorAll("button[data-rows]").forEach(startFlicker);
});
