"use strict";
// Draws the report's frames. Users' text reaches the page only by textContent and fillText.

const { fields, palettes } = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const bytesOf = (text) => Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer;

// Writes ordered numbers with digits enough to tell them apart, as for 101320 to 101330.
function labels(numbers) {
  const [first, last] = [numbers[0], numbers.at(-1)];
  const shared = Math.log10(Math.max(Math.abs(first), Math.abs(last)) / Math.abs(last - first));
  const digits = 3 + (Number.isFinite(shared) ? Math.max(0, Math.round(shared)) : 0);
  const isPlain = (x) => !x || (Math.abs(x) >= 1e-3 && Math.abs(x) < 1e6);
  return numbers.map((x) => (isPlain(x) ? String(+x.toPrecision(digits)) : x.toExponential(digits - 1)));
}

function unpack({ low, step, data }) {
  return Float64Array.from(new Uint16Array(bytesOf(data)), (n) => (n === 65535 ? NaN : low + n * step));
}

function rangeOf(...frames) {
  let [low, high] = [Infinity, -Infinity];
  for (const frame of frames) {
    for (const x of frame) if (!Number.isNaN(x)) [low, high] = [Math.min(low, x), Math.max(high, x)];
  }
  if (low < high) return [low, high];
  const middle = Number.isFinite(low) ? low : 0;
  return [middle - (Math.abs(middle) || 1) / 100, middle + (Math.abs(middle) || 1) / 100];
}

// Returns the sum of some packed frames, each times its weight in a row of the coefficients.
function mix(frames, coefficients, row) {
  const weights = new Float32Array(bytesOf(coefficients)).subarray(row * frames.length);
  const terms = frames.map((frame, mode) => unpack(frame).map((value) => value * weights[mode]));
  return terms.reduce((total, term) => total.map((value, i) => value + term[i]));
}

// With a shape, each pixel has an x and a y of its own.
function draw(id, title, field, frame, shape, [low, high], palette, width = 376) {
  const inside = (places) => rangeOf(places.map((x, i) => (Number.isNaN(frame[i]) ? NaN : x)));
  const [across, up] = shape ? shape.map(inside) : field.axes.map((axis) => axis.positions);
  const span = (positions) => positions.at(-1) - positions[0];
  const box = { left: 62, top: 26, width: width - (up ? 142 : 76) };
  box.height = Math.round(box.width * (up ? Math.min(1.2, Math.max(0.4, span(up) / span(across))) : 0.7));
  const [canvas, height, scale] = [byId(id), box.height + 70, window.devicePixelRatio || 1];
  Object.assign(canvas, { width: width * scale, height: height * scale });
  canvas.style.width = `${width}px`;
  const pen = canvas.getContext("2d");
  pen.scale(scale, scale);
  const write = (text, x, y, align, font = "12px system-ui") => {
    Object.assign(pen, { font, textAlign: align, fillStyle: "#1c2330" });
    const room = { left: width - x, right: x, center: box.width + 48 }[align];
    pen.fillText(text, x, y, room);
  };
  const share = (x) => (x - low) / (high - low);
  const [right, bottom] = [box.left + box.width, box.top + box.height];
  const levels = [bottom, box.top + 10];

  if (up) {
    if (shape) paintBent(pen, frame, shape, field.axes[1].positions.length, [across, up], share, palette, box);
    else paint(pen, frame, across.length, up.length, share, palette, box);
    const ramp = Float64Array.from(palette, (_, i) => i / 255);
    paint(pen, ramp, 1, 256, (x) => x, palette, { ...box, left: right + 8, width: 10 });
    labels([low, high]).forEach((text, i) => write(text, right + 22, levels[i], "left"));
  } else {
    Object.assign(pen, { strokeStyle: "#1f6fb4", lineWidth: 2, lineCap: "round" });
    frame.forEach((value, i) => {
      const x = box.left + box.width * (span(across) ? (across[i] - across[0]) / span(across) : 0.5);
      const y = bottom - box.height * share(value);
      if (i === 0 || Number.isNaN(frame[i - 1])) pen.moveTo(x - 1, y);
      pen.lineTo(x, y);
    });
    pen.stroke();
  }
  Object.assign(pen, { strokeStyle: "#566074", lineWidth: 1 });
  pen.strokeRect(box.left, box.top, box.width, box.height);
  write(title, box.left + box.width / 2, 16, "center", "600 14px system-ui");
  const [start, end] = labels([across[0], across.at(-1)]);
  write(start, box.left, bottom + 16, "left");
  write(end, right, bottom + 16, "right");
  write(field.axes[0].label, box.left + box.width / 2, bottom + 32, "center");
  labels(up ? [up[0], up.at(-1)] : [low, high]).forEach((text, i) => write(text, box.left - 4, levels[i], "right"));
  pen.rotate(-Math.PI / 2);
  write(up ? field.axes[1].label : field.quantity, -box.top - box.height / 2, 16, "center");
}

function paint(pen, frame, columns, rows, share, palette, box) {
  const image = new ImageData(columns, rows);
  frame.forEach((value, i) => {
    const colour = Number.isNaN(value) ? [217, 217, 217, 255] : palette[Math.round(255 * share(value))];
    image.data.set(colour, 4 * ((rows - 1 - (i % rows)) * columns + Math.floor(i / rows)));
  });
  const buffer = Object.assign(document.createElement("canvas"), { width: columns, height: rows });
  buffer.getContext("2d").putImageData(image, 0, 0);
  pen.drawImage(buffer, box.left, box.top, box.width, box.height);
}

function paintBent(pen, frame, [xs, ys], rows, [across, up], share, palette, box) {
  pen.save();
  pen.clip(new Path2D(`M${box.left} ${box.top}h${box.width}v${box.height}h${-box.width}z`));
  pen.fillStyle = "#d9d9d9";
  pen.fillRect(box.left, box.top, box.width, box.height);
  frame.forEach((value, i) => {
    const corners = [i, i + 1, i + rows + 1, i + rows];
    if (i % rows === rows - 1 || corners.some((k) => !Number.isFinite(frame[k]))) return;
    pen.fillStyle = pen.strokeStyle = `rgb(${palette[Math.round(255 * share(value))].slice(0, 3)})`;
    pen.beginPath();
    for (const k of corners) {
      const [x, y] = [(xs[k] - across[0]) / (across[1] - across[0]), (ys[k] - up[0]) / (up[1] - up[0])];
      pen.lineTo(box.left + box.width * x, box.top + box.height * (1 - y));
    }
    pen.fill();
    pen.stroke();
  });
  pen.restore();
}

// Adds a slider over `texts`, and returns a function that gives its position.
function slider(parent, name, texts, position, redraw) {
  if (texts.length === 1 && !texts[0]) return () => 0;
  const [row, title, input, shown] = ["label", "span", "input", "output"].map((tag) => document.createElement(tag));
  Object.assign(input, { type: "range", min: 0, max: texts.length - 1, value: position });
  input.disabled = texts.length === 1;
  title.textContent = name;
  shown.textContent = texts[position];
  input.addEventListener("input", () => {
    shown.textContent = texts[input.value];
    redraw();
  });
  row.append(title, input, shown);
  parent.append(row);
  return () => Number(input.value);
}

function timeSlider(parent, field, redraw) {
  const texts = field.times.length > 1 ? labels(field.times) : [""];
  return slider(parent, field.timeLabel, texts, texts.length - 1, redraw);
}

function compare(field) {
  const controls = byId("compare-controls");
  controls.replaceChildren();
  const run = slider(controls, "parameters", field.runs.map((one) => one.label), field.runs.length >> 1, redraw);
  const time = timeSlider(controls, field, redraw);
  function redraw() {
    const [truth, difference] = ["truth", "difference"].map((key) => unpack(field.runs[run()][key][time()]));
    const predicted = truth.map((value, i) => value + difference[i]);
    const [shared, reach] = [rangeOf(truth, predicted), Math.max(...rangeOf(difference).map(Math.abs))];
    const shape = field.runs[run()].shape?.map(unpack);
    draw("simulation", `simulated ${field.quantity}`, field, truth, shape, shared, palettes.values);
    draw("prediction", "prediction", field, predicted, shape, shared, palettes.values);
    draw("difference", "difference", field, difference, shape, [-reach, reach], palettes.difference);
  }
  byId("caption").textContent = field.caption && `Shown at ${field.caption}.`;
  redraw();
}

function uncertainty(field) {
  const controls = byId("deviation-controls");
  controls.replaceChildren();
  byId("uncertainty").hidden = !field.deviations.length;
  if (!field.deviations.length) return;
  const names = field.deviations.map((one) => one.label);
  const point = slider(controls, "parameters", names, names.length >> 1, redraw);
  const time = timeSlider(controls, field, redraw);
  function redraw() {
    const frame = unpack(field.deviations[point()].frames[time()]);
    const title = `standard deviation of ${field.quantity}`;
    const shape = field.deviations[point()].shape?.map(unpack);
    draw("deviation", title, field, frame, shape, [0, rangeOf(frame)[1]], palettes.deviation, 500);
  }
  redraw();
}

function explore(field) {
  const controls = byId("explore-controls");
  controls.replaceChildren();
  const positions = field.sliders.map(({ label, values }) =>
    slider(controls, label, typeof values[0] === "string" ? values : labels(values), values.length >> 1, redraw));
  const time = timeSlider(controls, field, redraw);
  function redraw() {
    const point = positions.reduce((index, position, i) => index * field.sliders[i].values.length + position(), 0);
    const frame = mix(field.modes.map((frames) => frames[time()]), field.coefficients, point);
    const { shapes } = field;
    const shape = shapes && [0, 1].map((axis) => mix(shapes.modes.map((mode) => mode[axis]), shapes.coefficients, point));
    draw("explore", `predicted ${field.quantity}`, field, frame, shape, rangeOf(frame), palettes.values, 500);
    byId("estimate").textContent = `Estimated relative error here: ${field.errors[point]}. ` +
      "The picture is a preview, from the model's leading modes.";
  }
  redraw();
}

function show() {
  for (const part of [compare, uncertainty, explore]) part(fields[byId("field").selectedIndex]);
}

byId("field").append(...fields.map((field) => new Option(field.name)));
byId("field").addEventListener("change", show);
show();
