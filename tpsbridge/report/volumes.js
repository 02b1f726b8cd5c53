// The volumes that scene.py packed, and sections through them.
async function unpack(volume) {
  const bytes = Uint8Array.from(atob(volume.data), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  volume.values = new Uint8Array(await new Response(stream).arrayBuffer());
  volume.strides = [1, volume.size[0], volume.size[0] * volume.size[1]];
}

const place = (volume, axis, mm) => (mm - volume.origin[axis]) / volume.spacing[axis];
const position = (volume, axis, index) => volume.origin[axis] + index * volume.spacing[axis];

// A volume's values in a plane, with a border of zeros. They are straight between two slices.
function section(volume, { across, down, through }, point, levels) {
  const [columns, rows, count] = [across, down, through].map((axis) => volume.size[axis]);
  const values = new Float32Array((columns + 2) * (rows + 2));
  const at = place(volume, through, point[through]);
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

// The low and high corners, in the plane's two axes, of where a volume's section is above a level.
function bounds(volume, view, { values, columns }, level) {
  const [low, high] = [[Infinity, Infinity], [-Infinity, -Infinity]];
  for (let n = 0; n < values.length; n++) {
    if (values[n] <= level) continue;
    const [i, j] = [n % (columns + 2), Math.floor(n / (columns + 2))];
    [low[0], low[1]] = [Math.min(low[0], i), Math.min(low[1], j)];
    [high[0], high[1]] = [Math.max(high[0], i), Math.max(high[1], j)];
  }
  return [low, high].map(([i, j]) => [position(volume, view.across, i - 1), position(volume, view.down, j - 1)]);
}

// Between a section's cells, of which the border's first is at 0, 0.
function valueAt({ values, columns, rows }, x, y) {
  if (!(x >= 0 && y >= 0 && x < columns + 1 && y < rows + 1)) return 0;
  const [i, j] = [Math.floor(x), Math.floor(y)];
  const [above, below] = [j * (columns + 2) + i, (j + 1) * (columns + 2) + i];
  const upper = values[above] + (x - i) * (values[above + 1] - values[above]);
  const lower = values[below] + (x - i) * (values[below + 1] - values[below]);
  return upper + (y - j) * (lower - upper);
}

// Marching squares: where the sides of each cell cross the level. Each two points make a line.
function crossings({ values, columns, rows }, level) {
  const points = [];
  const corners = [[0, 0], [1, 0], [1, 1], [0, 1]];
  for (let j = 0; j <= rows; j++) {
    for (let i = 0; i <= columns; i++) {
      const [above, below] = [j * (columns + 2) + i, (j + 1) * (columns + 2) + i];
      if (Number.isNaN(values[above] + values[above + 1] + values[below] + values[below + 1])) continue;
      for (let side = 0; side < 4; side++) {
        const from = corners[side];
        const to = corners[(side + 1) % 4];
        const a = values[(j + from[1]) * (columns + 2) + i + from[0]] - level;
        const b = values[(j + to[1]) * (columns + 2) + i + to[0]] - level;
        if (a < 0 === b < 0) continue;
        const [x, y] = [0, 1].map((n) => from[n] + (a / (a - b)) * (to[n] - from[n]));
        points.push({ x: i + x, y: j + y });
      }
    }
  }
  return points;
}
