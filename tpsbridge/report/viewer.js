// Three planes through the CT, the dose and the structures that scene.py packed.
const scene = JSON.parse(document.getElementById("scene").textContent);
const viewer = document.getElementById("viewer");
const control = (name) => viewer.querySelector(`[name=${name}]`);
const ISODOSES = [...viewer.querySelectorAll("[data-share]")].map((key) => ({
  gy: key.dataset.share * scene.referenceGy,
  rgb: key.dataset.rgb.split(",").map(Number),
}));
const SIDE = 720; // of a canvas, in pixels
const hidden = new Set();

async function unpack(volume) {
  const bytes = Uint8Array.from(atob(volume.data), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  volume.values = new Uint8Array(await new Response(stream).arrayBuffer());
  volume.strides = [1, volume.size[0], volume.size[0] * volume.size[1]];
}

const place = (volume, axis, mm) => (mm - volume.origin[axis]) / volume.spacing[axis];
const position = (volume, axis, index) => volume.origin[axis] + index * volume.spacing[axis];

// A volume's values in a plane, with a border of zeros. They are straight between two slices.
function section(volume, { across, down, through }, levels) {
  const [columns, rows, count] = [across, down, through].map((axis) => volume.size[axis]);
  const values = new Float32Array((columns + 2) * (rows + 2));
  const at = place(volume, through, cursor[through]);
  if (levels) values.fill(levels[0]);
  if (at < -0.5 || at > count - 0.5) return { values, columns, rows };
  const first = Math.max(Math.floor(at), 0);
  const share = Math.max(at - first, 0);
  const onward = first + 1 < count ? volume.strides[through] : 0;
  for (let j = 0; j < rows; j++) {
    for (let i = 0; i < columns; i++) {
      const n = first * volume.strides[through] + j * volume.strides[down] + i * volume.strides[across];
      const [a, b] = [volume.values[n], volume.values[n + onward]];
      values[(j + 1) * (columns + 2) + i + 1] = levels
        ? levels[a] + share * (levels[b] - levels[a])
        : a + share * (b - a);
    }
  }
  return { values, columns, rows };
}

// From the cells of a volume's section to the canvas.
function cellsToCanvas(volume, view) {
  const [left, top] = [view.across, view.down].map((axis) => position(volume, axis, -1));
  return view.toCanvas.translate(left, top).scale(volume.spacing[view.across], volume.spacing[view.down]);
}

function paint(view, volume, { values, columns, rows }, colourOf) {
  const image = new ImageData(columns + 2, rows + 2);
  values.forEach((value, n) => image.data.set(colourOf(value), 4 * n));
  const layer = Object.assign(document.createElement("canvas"), { width: columns + 2, height: rows + 2 });
  layer.getContext("2d").putImageData(image, 0, 0);
  view.context.setTransform(cellsToCanvas(volume, view));
  view.context.drawImage(layer, -0.5, -0.5);
  view.context.resetTransform();
}

// Marching squares: in each cell, join the places where its sides cross the level.
function outline(view, volume, { values, columns, rows }, level, colour, width) {
  const cells = new Path2D();
  const corners = [[0, 0], [1, 0], [1, 1], [0, 1]];
  for (let j = 0; j <= rows; j++) {
    for (let i = 0; i <= columns; i++) {
      let crossed = 0;
      for (let side = 0; side < 4; side++) {
        const from = corners[side];
        const to = corners[(side + 1) % 4];
        const a = values[(j + from[1]) * (columns + 2) + i + from[0]] - level;
        const b = values[(j + to[1]) * (columns + 2) + i + to[0]] - level;
        if (a < 0 === b < 0) continue;
        const [x, y] = [0, 1].map((n) => from[n] + (a / (a - b)) * (to[n] - from[n]));
        cells[crossed++ % 2 ? "lineTo" : "moveTo"](i + x, j + y);
      }
    }
  }
  const path = new Path2D();
  path.addPath(cells, cellsToCanvas(volume, view));
  Object.assign(view.context, { strokeStyle: colour, lineWidth: width, lineCap: "round" });
  view.context.stroke(path);
}

function washOf(level) {
  const band = ISODOSES.find(({ gy }) => level * scene.gyPerLevel >= gy);
  return band ? [...band.rgb, 85] : [0, 0, 0, 0];
}

// Zoomed in, a view is centred on where the cursor was then.
function frame(view) {
  const { ct } = scene;
  const zoom = Number(control("zoom").value);
  const extent = (axis) => ct.size[axis] * ct.spacing[axis];
  const scale = (zoom * SIDE) / Math.max(extent(view.across), extent(view.down));
  const middle = (axis) => (zoom > 1 ? cursor[axis] : position(ct, axis, (ct.size[axis] - 1) / 2));
  view.toCanvas = new DOMMatrix()
    .translate(SIDE / 2, SIDE / 2)
    .scale(scale, view.down === 2 ? -scale : scale)
    .translate(-middle(view.across), -middle(view.down));
}

function draw(view) {
  const { context } = view;
  const [centre, width] = control("window").value.split(",").map(Number);
  context.fillStyle = "#000";
  context.fillRect(0, 0, SIDE, SIDE);
  paint(view, scene.ct, section(scene.ct, view, scene.hu), (hu) => {
    const grey = 255 * ((hu - centre) / width + 0.5);
    return [grey, grey, grey, 255];
  });
  if (control("dose").checked) {
    const dose = section(scene.dose, view);
    paint(view, scene.dose, dose, washOf);
    for (const { gy, rgb } of ISODOSES) outline(view, scene.dose, dose, gy / scene.gyPerLevel, `rgb(${rgb})`, 1.5);
  }
  scene.rois.forEach((roi, index) => {
    if (hidden.has(index)) return;
    const shares = section(roi, view);
    outline(view, roi, shares, 7.5, "#000", 5.5);
    outline(view, roi, shares, 7.5, roi.colour, 3);
  });
  const { x, y } = view.toCanvas.transformPoint({ x: cursor[view.across], y: cursor[view.down] });
  Object.assign(context, { strokeStyle: "#fff", lineWidth: 2, fillStyle: "#fff", font: "28px sans-serif" });
  context.stroke(new Path2D(`M${x - 14} ${y}h28M${x} ${y - 14}v28`));
  Object.assign(context, { textAlign: "center", textBaseline: "middle" });
  [[18, SIDE / 2], [SIDE - 18, SIDE / 2], [SIDE / 2, 22], [SIDE / 2, SIDE - 20]].forEach((at, n) =>
    context.fillText(view.sides[n], ...at),
  );
  view.slider.value = Math.round(place(scene.ct, view.through, cursor[view.through]));
  view.output.textContent = `${"xyz"[view.through]} = ${cursor[view.through].toFixed(1)} mm`;
}

function drawAll() {
  views.forEach(draw);
  const { dose } = scene;
  const { values, columns, rows } = section(dose, views[0]);
  const [x, y] = [0, 1].map((axis) => place(dose, axis, cursor[axis]) + 1);
  const [i, j] = [Math.floor(x), Math.floor(y)];
  const along = (row) => (i + 1 - x) * values[row * (columns + 2) + i] + (x - i) * values[row * (columns + 2) + i + 1];
  const level = i >= 0 && j >= 0 && i <= columns && j <= rows ? (j + 1 - y) * along(j) + (y - j) * along(j + 1) : 0;
  control("readout").textContent = (level * scene.gyPerLevel).toFixed(1);
}

function moveTo(point) {
  point.forEach((mm, axis) => (cursor[axis] = mm));
  views.forEach(frame);
  drawAll();
}

const cursor = [0, 0, 0];
const views = [...viewer.querySelectorAll("figure")].map((figure) => {
  const [across, down, through] = [...figure.dataset.axes].map(Number);
  const canvas = Object.assign(figure.querySelector("canvas"), { width: SIDE, height: SIDE });
  const slider = Object.assign(figure.querySelector("input"), { max: scene.ct.size[through] - 1 });
  const view = { across, down, through, slider, sides: figure.dataset.sides };
  Object.assign(view, { context: canvas.getContext("2d"), output: figure.querySelector("output") });
  slider.addEventListener("input", () => {
    cursor[through] = position(scene.ct, through, Number(slider.value));
    drawAll();
  });
  canvas.addEventListener("click", ({ offsetX, offsetY }) => {
    const scale = SIDE / canvas.clientWidth;
    const { x, y } = view.toCanvas.inverse().transformPoint({ x: offsetX * scale, y: offsetY * scale });
    [cursor[across], cursor[down]] = [x, y];
    drawAll();
  });
  return view;
});

await Promise.all([scene.ct, scene.dose, ...scene.rois].map(unpack));
for (const box of document.querySelectorAll("input[data-shows]")) {
  box.addEventListener("change", () => {
    hidden[box.checked ? "delete" : "add"](Number(box.dataset.shows));
    for (const curve of document.querySelectorAll(`[data-roi="${box.dataset.shows}"]`)) {
      curve.style.display = box.checked ? "" : "none";
    }
    drawAll();
  });
}
for (const name of ["window", "dose"]) control(name).addEventListener("change", drawAll);
control("zoom").addEventListener("change", () => moveTo([...cursor]));
for (const name of ["start", "hottest"]) control(name).addEventListener("click", () => moveTo(scene[name]));
moveTo(scene.start);
viewer.dataset.ready = "";
