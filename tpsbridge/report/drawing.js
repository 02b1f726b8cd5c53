// Images, lines and labels on a view's canvas. Places are in CSS pixels, and `toCanvas` gives them.
const FONT_PX = 13;
const WASH_ALPHA = 55;
const MOST_PIXELS = 4e5; // of an image before the canvas stretches it

// From the cells of a volume's section to the canvas.
function cellsToCanvas(volume, view) {
  const [left, top] = [view.across, view.down].map((axis) => position(volume, axis, -1));
  return view.toCanvas.translate(left, top).scale(volume.spacing[view.across], volume.spacing[view.down]);
}

// The values are interpolated before they are coloured, so that edges stay sharp when enlarged.
function paint(view, volume, cells, colourOf) {
  const fine = Math.max(Math.min(Math.floor(Math.sqrt(MOST_PIXELS / cells.values.length)), 8), 1);
  const [width, height] = [cells.columns, cells.rows].map((count) => (count + 1) * fine);
  const image = new ImageData(width, height);
  const pixels = new Uint32Array(image.data.buffer);
  for (let j = 0; j < height; j++) {
    for (let i = 0; i < width; i++) pixels[j * width + i] = colourOf(valueAt(cells, i / fine, j / fine));
  }
  const layer = Object.assign(document.createElement("canvas"), { width, height });
  layer.getContext("2d").putImageData(image, 0, 0);
  const { a, b, c, d, e, f } = cellsToCanvas(volume, view).scale(1 / fine);
  view.context.save();
  view.context.transform(a, b, c, d, e, f);
  view.context.drawImage(layer, -0.5, -0.5);
  view.context.restore();
}

const pixel = (...rgba) => new Uint32Array(Uint8ClampedArray.from(rgba).buffer)[0];
const UNKNOWN = pixel(150, 90, 170, 130);
const GREYS = Array.from({ length: 256 }, (_, grey) => pixel(grey, grey, grey, 255));

const windowed = (level, width) => (hu) =>
  GREYS[Math.round(255 * Math.min(Math.max((hu - level) / width + 0.5, 0), 1))];

// `bands` run from the `level` that is furthest from 0. One below 0 holds all that is lower.
function washed(bands) {
  const colours = bands.map(({ rgb, alpha = WASH_ALPHA }) => pixel(...rgb, alpha));
  return (value) => {
    for (let n = 0; n < bands.length; n++) if (value / bands[n].level >= 1) return colours[n];
    return Number.isNaN(value) ? UNKNOWN : 0;
  };
}

function stroke({ context }, path, colour, width, edged = false) {
  Object.assign(context, { lineCap: "round", lineJoin: "round" });
  if (edged) Object.assign(context, { strokeStyle: "#000a", lineWidth: width + 2 }).stroke(path);
  Object.assign(context, { strokeStyle: colour, lineWidth: width }).stroke(path);
}

// Returns the line's points.
function outline(view, volume, cells, level, ...style) {
  const { a, d, e, f } = cellsToCanvas(volume, view);
  const points = crossings(cells, level).map(({ x, y }) => ({ x: a * x + e, y: d * y + f }));
  const path = new Path2D();
  points.forEach(({ x, y }, n) => path[n % 2 ? "lineTo" : "moveTo"](x, y));
  stroke(view, path, ...style);
  return points;
}

// At the first of the places that is in view and clear of other labels, if there is one.
function label(view, text, places, colour = "#fff") {
  const { context } = view;
  Object.assign(context, { font: `600 ${FONT_PX}px sans-serif`, textAlign: "center", textBaseline: "middle" });
  const [wide, high] = [context.measureText(text).width / 2 + 2, FONT_PX / 2 + 1];
  const isInView = ({ x, y }) => x >= wide && y >= high && x <= view.width - wide && y <= view.height - high;
  const isClear = ({ x, y }) =>
    view.labels.every((one) => Math.abs(one.x - x) > one.wide + wide || Math.abs(one.y - y) > 2 * high);
  const at = places.find((one) => isInView(one) && isClear(one));
  if (!at) return;
  view.labels.push({ x: at.x, y: at.y, wide });
  Object.assign(context, { strokeStyle: "#000", lineWidth: 4, lineJoin: "round" }).strokeText(text, at.x, at.y);
  // Lighter than its line, so that it can be read on that colour. Older browsers keep the first.
  context.fillStyle = colour;
  Object.assign(context, { fillStyle: `color-mix(in srgb, ${colour} 55%, white)` }).fillText(text, at.x, at.y);
}
