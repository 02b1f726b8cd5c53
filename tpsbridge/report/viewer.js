// Three planes through the scene, their arrangement in the window, and their controls.
const scene = JSON.parse(document.getElementById("scene").textContent);
const viewer = document.getElementById("viewer");
const planes = viewer.querySelector(".planes");
const control = (name) => viewer.querySelector(`[name=${name}]`);
const QUANTITIES = [scene, ...scene.others].map(({ dose, gyPerLevel, levels, isodoses, hottest, unit = "Gy" }) => ({
  volume: dose,
  levels: levels?.map((one) => one ?? NaN), // of a difference, which has a sign and may be unknown
  hottest: hottest ?? scene.hottest,
  perLevel: gyPerLevel,
  lines: isodoses.map((one) => ({ ...one, level: one.gy / gyPerLevel })),
  unit,
}));
let [quantity] = QUANTITIES;
const PAPER = [[680, 316], [338, 259], [338, 259]]; // the canvases in report.css, in CSS pixels
const PAPER_DENSITY = 2.5;
const hidden = new Set();
const cursor = [...scene.start];
let focus = [...cursor]; // the middle of a magnified view
let printing = false;

// A neck is far narrower than the shoulders, so the axial plane is cropped to its own slice.
// It keeps the slice at the focus in view too, so that it holds still while the body narrows.
function axialBox() {
  const [view] = views;
  const corners = [focus, cursor]
    .flatMap((point) => bounds(scene.ct, view, section(scene.ct, view, point, scene.hu), scene.skinHu))
    .filter(([x]) => Number.isFinite(x));
  if (!corners.length) return scene.boxes.body;
  const edge = (pick, border) => [0, 1].map((axis) => pick(cursor[axis], ...corners.map((one) => one[axis])) + border);
  return [edge(Math.min, -scene.borderMm), edge(Math.max, scene.borderMm)];
}

// The middle of what a view shows, and its extent along each axis.
function field(view) {
  const zoom = control("zoom").value;
  const [low, high] = zoom === "body" && view === views[0] ? axialBox() : (scene.boxes[zoom] ?? scene.boxes.body);
  const extent = low.map((mm, axis) => (high[axis] - mm) / (Number(zoom) || 1));
  return { extent, middle: zoom in scene.boxes ? low.map((mm, axis) => (mm + high[axis]) / 2) : focus };
}

// In a row, or with two planes stacked beside the axial one: whichever shows more.
function arrange() {
  const aspects = views.map((view) => {
    const { extent } = field(view);
    return extent[view.across] / extent[view.down];
  });
  const { clientWidth: width, clientHeight: height } = planes;
  const area = (aspect, wide, high) => Math.min(wide, high * aspect) ** 2 / aspect;
  const [first, second] = [aspects[0], Math.max(aspects[1], aspects[2]) / 2];
  const left = (width * first) / (first + second);
  const total = aspects[0] + aspects[1] + aspects[2];
  const inRow = aspects.reduce((sum, one) => sum + area(one, (width * one) / total, height), 0);
  const beside = area(aspects[1], width - left, height / 2) + area(aspects[2], width - left, height / 2);
  const stacked = area(first, left, height) + beside > inRow;
  const shares = stacked ? [first, second] : aspects;
  planes.classList.toggle("stacked", stacked);
  planes.style.setProperty("--rows", stacked ? "1fr 1fr" : "1fr");
  planes.style.setProperty("--columns", shares.map((one) => `minmax(15rem, ${100 * one}fr)`).join(" "));
  views.forEach(({ canvas }, n) => canvas.style.setProperty("--aspect", aspects[n]));
}

// Gives the canvas a pixel for each of the device's, and fits the field into it.
function frame(view, index) {
  const { canvas, across, down } = view;
  const [width, height] = printing ? PAPER[index] : [canvas.clientWidth, canvas.clientHeight];
  const density = printing ? PAPER_DENSITY : devicePixelRatio;
  Object.assign(canvas, { width: Math.round(width * density), height: Math.round(height * density) });
  view.context.scale(density, density);
  const { extent, middle } = field(view);
  const scale = Math.min(width / extent[across], height / extent[down]);
  const toCanvas = new DOMMatrix()
    .translate(width / 2, height / 2)
    .scale(scale, down === 2 ? -scale : scale)
    .translate(-middle[across], -middle[down]);
  Object.assign(view, { width, height, toCanvas, labels: [] });
}

// Returns each isodose's points.
function drawDose(view) {
  const { volume, levels, lines } = quantity;
  const cells = section(volume, view, cursor, levels);
  paint(view, volume, cells, washed(lines));
  return lines.map(({ level, rgb }) => outline(view, volume, cells, level, `rgb(${rgb})`, levels ? 0.6 : 1.2));
}

function drawContours(view) {
  scene.rois.forEach((roi, index) => {
    if (!hidden.has(index)) outline(view, roi, section(roi, view, cursor), 7.5, roi.colour, 2.2, true);
  });
}

function drawBearings(view) {
  const { width, height } = view;
  const { x, y } = onCanvas(view, [cursor[view.across], cursor[view.down]]);
  stroke(view, new Path2D(`M${x - 11} ${y}h22M${x} ${y - 11}v22`), "#fff", 1.2);
  view.labels.push({ x, y, wide: 11 });
  [[10, height / 2], [width - 10, height / 2], [width / 2, 12], [width / 2, height - 11]].forEach(([x, y], n) =>
    label(view, view.sides[n], [{ x, y }]),
  );
  const mm = [100, 50, 20, 10].find((one) => one * view.toCanvas.a < width / 5) ?? 5;
  stroke(view, new Path2D(`M10 ${height - 10}h${mm * view.toCanvas.a}`), "#fff", 2, true);
  label(view, `${mm} mm`, [{ x: 36, y: height - 22 }]);
}

function draw(view, index) {
  frame(view, index);
  view.context.fillRect(0, 0, view.width, view.height);
  paint(view, scene.ct, section(scene.ct, view, cursor, scene.hu), windowed(...ctWindow()));
  const lines = control("dose").checked ? drawDose(view) : [];
  drawContours(view);
  drawBearings(view);
  if (control("beams")?.checked) drawBeams(view, scene.beams[index]);
  lines.forEach((points, n) => {
    const { gy, rgb } = quantity.lines[n];
    const places = points.slice(Math.floor(points.length / 5)); // off the axis of an anterior beam
    label(view, `${signed(Number(gy.toPrecision(4)))} ${quantity.unit}`, places, `rgb(${rgb})`);
  });
  view.slider.value = Math.round(place(scene.ct, view.through, cursor[view.through]));
  view.output.textContent = `${"xyz"[view.through]} = ${cursor[view.through].toFixed(1)} mm`;
}

const signed = (number) => (quantity.levels && number > 0 ? `+${number}` : `${number}`.replace("-", "−"));
const ctWindow = () => [Number(control("level").value), Math.max(Number(control("width").value), 1)];

function drawAll() {
  views.forEach(draw);
  const [x, y] = [0, 1].map((axis) => place(scene.dose, axis, cursor[axis]) + 1);
  const level = valueAt(section(quantity.volume, views[0], cursor, quantity.levels), x, y);
  control("readout").textContent = Number.isNaN(level) ? "?" : signed((level * quantity.perLevel).toFixed(1));
  control("shown").textContent = ctWindow().join(" and ");
}

function refit() {
  if (!printing) arrange();
  drawAll();
}

function moveTo(point) {
  Object.assign(cursor, point);
  focus = [...point];
  refit();
}

function viewOf(figure) {
  const [across, down, through] = [...figure.dataset.axes].map(Number);
  const canvas = figure.querySelector("canvas");
  const slider = Object.assign(figure.querySelector("input"), { max: scene.ct.size[through] - 1 });
  const view = { across, down, through, canvas, slider, sides: figure.dataset.sides };
  slider.addEventListener("input", () => {
    cursor[through] = position(scene.ct, through, Number(slider.value));
    drawAll();
  });
  canvas.addEventListener("click", ({ offsetX, offsetY }) => {
    const { x, y } = view.toCanvas.inverse().transformPoint({ x: offsetX, y: offsetY });
    [cursor[across], cursor[down]] = [x, y];
    drawAll();
  });
  return Object.assign(view, { context: canvas.getContext("2d"), output: figure.querySelector("output") });
}

function showRoi(index, shown) {
  hidden[shown ? "delete" : "add"](index);
  for (const box of document.querySelectorAll(`[data-shows="${index}"]`)) box.checked = shown;
  for (const curve of document.querySelectorAll(`[data-roi="${index}"]`)) curve.style.display = shown ? "" : "none";
  drawAll();
}

const views = [...planes.children].map(viewOf);
await Promise.all([scene.ct, ...QUANTITIES.map((one) => one.volume), ...scene.rois].map(unpack));
for (const box of document.querySelectorAll("input[data-shows]")) {
  box.addEventListener("change", () => showRoi(Number(box.dataset.shows), box.checked));
}
control("window").addEventListener("change", ({ target }) => {
  [control("level").value, control("width").value] = target.value.split(",");
  drawAll();
});
for (const name of ["level", "width"]) {
  control(name).addEventListener("input", () => {
    control("window").value = "";
    drawAll();
  });
}
for (const name of ["dose", "beams"]) control(name)?.addEventListener("change", drawAll);
control("quantity")?.addEventListener("change", ({ target }) => {
  quantity = QUANTITIES[target.value];
  for (const part of viewer.querySelectorAll("[data-quantity]")) {
    part.style.display = part.dataset.quantity === target.value ? "" : "none";
  }
  drawAll();
});
control("zoom").addEventListener("change", () => moveTo([...cursor]));
control("start").addEventListener("click", () => moveTo(scene.start));
control("hottest").addEventListener("click", () => moveTo(quantity.hottest));
for (const name of ["beforeprint", "afterprint"]) {
  addEventListener(name, () => {
    printing = name === "beforeprint";
    refit();
  });
}
addEventListener("resize", refit);
drawAll(); // fills in the text, on which the planes' height depends
refit();
viewer.dataset.ready = "";
