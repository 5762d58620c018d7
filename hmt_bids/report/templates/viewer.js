// Maps on their anatomy. report/viewer.py describes the data.
const PIXEL_MM = 0.7, SAVED_PIXEL_MM = 0.25;
const NOT_COVERED = 0, COVERED = 1, PASSES = 2;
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
  const z = new Float32Array(count + 1), status = new Uint8Array(count + 1);
  for (let n = 0, place = 0; n < bytes.length; n += 2) {
    const word = 256 * bytes.charCodeAt(n) + bytes.charCodeAt(n + 1);
    if (word & 0x8000) {
      status.fill(word & 0x4000 ? COVERED : NOT_COVERED, place, place + (word & 0x3fff));
      place += word & 0x3fff;
    } else {
      z[place] = (word & 0x2000 ? -0.1 : 0.1) * (word & 0x1fff);
      status[place++] = word & 0x4000 ? PASSES : COVERED;
    }
  }
  const placeOf = (point) => {
    const [i, j, k] = voxelFromWorld.map((row) => Math.round(row[0] * point[0] + row[1] * point[1] + row[2] * point[2] + row[3]));
    return Math.min(i, j, k, shape[0] - 1 - i, shape[1] - 1 - j, shape[2] - 1 - k) < 0 ? count : i + shape[0] * (j + shape[1] * k);
  };
  return { z, status, placeOf };
}

function colourOf(share) {
  const [a, b, c] = share > 0 ? [[179, 0, 0], [255, 106, 0], [255, 255, 102]] : [[26, 26, 204], [31, 143, 255], [179, 245, 255]];
  const along = 2 * Math.min(Math.abs(share), 1), [from, to, part] = along < 1 ? [a, b, along] : [b, c, along - 1];
  return from.map((value, channel) => value + part * (to[channel] - value));
}

// As the tables write it, where a half goes to the even number.
function millimetres(value) {
  return Math.abs(value % 1) === 0.5 ? 2 * Math.round(value / 2) : Math.round(value);
}

function startViewer(viewer) {
  const data = JSON.parse(viewer.querySelector("script").textContent), part = viewer.closest("details");
  const anatomy = anatomyOf(viewer.dataset.anatomy), map = mapOf(data);
  const [canvases, sliders] = ["canvas", ".panels input"].map((selector) => [...viewer.querySelectorAll(selector)]);
  const [threshold, corrected] = ["threshold", "corrected"].map((name) => viewer.querySelector(`[name=${name}]`));
  const shown = (axis) => [0, 1, 2].filter((other) => other !== axis);
  let point = data.start;

  function drawPanel(canvas, axis, pixelMm) {
    const [across, up] = shown(axis), at = [...point], context = canvas.getContext("2d");
    [canvas.width, canvas.height] = [across, up].map((each) => Math.round((anatomy.high[each] - anatomy.low[each]) / pixelMm));
    const image = context.createImageData(canvas.width, canvas.height), least = threshold.valueAsNumber - 0.01;
    const isCorrected = corrected.checked;
    for (let row = 0, n = 0; row < canvas.height; row++) {
      at[up] = anatomy.high[up] - row * pixelMm;
      for (let column = 0; column < canvas.width; column++, n += 4) {
        at[across] = anatomy.low[across] + column * pixelMm;
        const place = map.placeOf(at), z = map.z[place], status = map.status[place];
        const isHatched = (row + column) * pixelMm % 5.6 < 1.4;
        const gray = anatomy.gray(at) * (status !== NOT_COVERED ? 1 : isHatched ? 0.15 : 0.5);
        const faint = 0.4 * Math.min(Math.max(Math.abs(z) / 2 - 1, 0), 1);
        const opacity = isCorrected ? +(status === PASSES) || faint : +(Math.abs(z) >= least);
        const colour = opacity ? colourOf(z / data.limit) : [0, 0, 0];
        for (let channel = 0; channel < 3; channel++) image.data[n + channel] = gray + opacity * (colour[channel] - gray);
        image.data[n + 3] = 255;
      }
    }
    context.putImageData(image, 0, 0);
    drawLabels(context, axis, PIXEL_MM / pixelMm);
    return canvas;
  }

  function drawLabels(context, axis, scale) {
    const [across, up] = shown(axis), [width, height] = [context.canvas.width / scale, context.canvas.height / scale];
    const [x, y] = [point[across] - anatomy.low[across], anatomy.high[up] - point[up]].map((mm) => Math.round(mm / PIXEL_MM));
    context.scale(scale, scale);
    context.fillStyle = "#5fe08a";
    for (const start of [-13, 6]) {
      context.fillRect(x + start, y, 8, 1);
      context.fillRect(x, y + start, 1, 8);
    }
    context.fillStyle = "#c8ccd2";
    context.font = "10px sans-serif";
    const labels = { left: axis ? "L" : "Back", center: `${"xyz"[axis]} = ${millimetres(point[axis])}`, right: axis ? "R" : "Front" };
    Object.entries(labels).forEach(([side, label], n) => {
      context.textAlign = side;
      context.fillText(label, 3 + n * (width - 6) / 2, height - 4);
    });
  }

  function describe(place) {
    if (map.status[place] === NOT_COVERED) return "not covered";
    return map.z[place] ? `z = ${map.z[place].toFixed(1)}` : `|z| < ${data.least}`;
  }

  function goTo(place) {
    point = place;
    sliders.forEach((slider, axis) => { slider.value = point[axis]; });
    canvases.forEach((canvas, axis) => drawPanel(canvas, axis, PIXEL_MM));
    viewer.querySelector(".place").value = `${point.map(millimetres).join(", ")} mm: ${describe(map.placeOf(point))}`;
    viewer.querySelector(".level").value = corrected.checked ? "" : `|z| ≥ ${threshold.valueAsNumber.toFixed(1)}, uncorrected`;
  }

  const within = (mm, axis) => Math.min(Math.max(mm, anatomy.low[axis]), anatomy.high[axis]);
  const along = (axis, mm) => goTo(point.map((value, each) => (each === axis ? within(mm, axis) : value)));
  canvases.forEach((canvas, axis) => {
    const [across, up] = shown(axis), slider = sliders[axis];
    canvas.parentNode.style.flexGrow = (anatomy.high[across] - anatomy.low[across]) / (anatomy.high[up] - anatomy.low[up]);
    Object.assign(slider, { min: Math.ceil(anatomy.low[axis]), max: Math.floor(anatomy.high[axis]) });
    slider.oninput = () => along(axis, slider.valueAsNumber);
    canvas.onpointerdown = canvas.onpointermove = (event) => {
      if (!event.buttons) return;
      const scale = PIXEL_MM * canvas.width / canvas.clientWidth, place = [...point];
      [place[across], place[up]] = [anatomy.low[across] + event.offsetX * scale, anatomy.high[up] - event.offsetY * scale];
      goTo(place.map(within));
    };
  });
  // Only once a panel or a row has been clicked, so that the page still scrolls past it.
  part.addEventListener("wheel", (event) => {
    if (!canvases.includes(document.activeElement)) return;
    event.preventDefault();
    const axis = canvases.indexOf(canvases.includes(event.target) ? event.target : document.activeElement);
    along(axis, point[axis] - 2 * Math.sign(event.deltaY));
  }, { passive: false });
  for (const button of part.querySelectorAll("[data-peak]")) {
    button.closest("tr").onclick = () => {
      goTo(JSON.parse(button.dataset.peak));
      canvases[2].focus({ preventScroll: true });
      viewer.scrollIntoView({ block: "nearest" });
    };
  }
  Object.assign(threshold, { min: data.least, max: Math.min(data.limit, 15), value: threshold.defaultValue });
  threshold.oninput = () => { corrected.checked = false; goTo(point); };
  corrected.onchange = () => { threshold.value = corrected.checked ? threshold.defaultValue : threshold.value; goTo(point); };
  viewer.querySelector(".save").onclick = () => {
    const panels = [0, 1, 2].map((axis) => drawPanel(document.createElement("canvas"), axis, SAVED_PIXEL_MM));
    const level = viewer.querySelector(".level").value || viewer.dataset.correction;
    save(panels, viewer.dataset.name, [viewer.querySelector(".legend").textContent, level], data.limit);
  };
  goTo(point);
}

// A picture that can stand alone, with its name, its captions and a colour bar.
function save(panels, name, captions, limit) {
  const width = panels.reduce((sum, each) => sum + each.width, 0), bottom = 70 + Math.max(...panels.map((each) => each.height));
  const whole = Object.assign(document.createElement("canvas"), { width, height: bottom + 170 }), context = whole.getContext("2d");
  context.fillRect(0, 0, whole.width, whole.height);
  panels.reduce((left, each) => { context.drawImage(each, left, bottom - each.height); return left + each.width; }, 0);
  const [barLeft, barWidth] = [width / 2 - 200, 400];
  for (let x = 0; x < barWidth; x++) {
    context.fillStyle = `rgb(${colourOf(2 * x / barWidth - 1)})`;
    context.fillRect(barLeft + x, bottom + 20, 1, 28);
  }
  Object.assign(context, { fillStyle: "#fff", font: "28px sans-serif", textAlign: "center" });
  context.fillText(name, width / 2, 45, width - 20);
  context.fillText(`z = −${limit}`, barLeft - 70, bottom + 44);
  context.fillText(limit, barLeft + barWidth + 30, bottom + 44);
  captions.forEach((caption, line) => context.fillText(caption, width / 2, bottom + 100 + 42 * line, width - 20));
  Object.assign(document.createElement("a"), { href: whole.toDataURL(), download: `${name}.png` }).click();
}

addEventListener("load", () => {
  const waiting = new Set(document.querySelectorAll(".viewer"));
  const startOpened = () => {
    for (const viewer of waiting) {
      if (!viewer.closest("details:not([open])") && waiting.delete(viewer)) startViewer(viewer);
    }
  };
  document.addEventListener("toggle", startOpened, true);
  addEventListener("beforeprint", startOpened);
  startOpened();
});
