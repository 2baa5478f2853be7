// The browser's side of the site painter. site_painter.py describes `painted` and `occupancy`.
const MIN_SIDE = 120; // pixels
const MAX_SIDE = 300;
const WANTED_CELL = 6;
const MAX_CELL = 24;
const TARGET_COLOUR = "#2196f3";
const SITE_COLOUR = "#8884";

function render({ model, el }) {
  const canvas = el.appendChild(document.createElement("canvas"));
  canvas.className = "aod-sites";
  canvas.title = "Click or drag to paint the sites to fill. The dots are the loaded atoms.";
  let rows = [];
  let cell = 1;
  let brush = null; // This is the character that the present stroke paints.
  let lastPoint = null;

  function draw() {
    const columns = rows[0].length;
    const longer = Math.max(rows.length, columns, 1);
    cell = Math.min(MAX_CELL, Math.min(MAX_SIDE, Math.max(MIN_SIDE, WANTED_CELL * longer)) / longer);
    const [width, height] = [cell * columns, cell * rows.length];
    Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    Object.assign(canvas.style, { width: `${width}px`, height: `${height}px` });
    const context = canvas.getContext("2d");
    // The first row is at the bottom, as it is on the monitor.
    context.setTransform(cell * devicePixelRatio, 0, 0, -cell * devicePixelRatio, 0, canvas.height);
    const atoms = model.get("occupancy").split(" ");
    rows.forEach((row, y) =>
      row.forEach((site, x) => {
        context.fillStyle = site === "#" ? TARGET_COLOUR : SITE_COLOUR;
        context.fillRect(x + 0.05, y + 0.05, 0.9, 0.9);
        if (atoms[y]?.[x] !== "#") return;
        context.fillStyle = site === "#" ? "#fff" : "#888";
        context.beginPath();
        context.arc(x + 0.5, y + 0.5, 0.2, 0, 2 * Math.PI);
        context.fill();
      }),
    );
  }

  function readModel() {
    rows = model.get("painted").split(" ").map((word) => [...word]);
    draw();
  }

  // Paints every site between the pointer's last position and its present one.
  function paint(event) {
    const point = [event.offsetX / cell, rows.length - event.offsetY / cell];
    const from = lastPoint ?? point;
    const steps = Math.ceil(2 * Math.hypot(point[0] - from[0], point[1] - from[1])) || 1;
    for (let step = 1; step <= steps; step++) {
      const [x, y] = from.map((start, axis) => Math.floor(start + ((point[axis] - start) * step) / steps));
      if (!rows[y]?.[x]) continue;
      brush ??= rows[y][x] === "#" ? "." : "#";
      rows[y][x] = brush;
    }
    lastPoint = point;
    draw();
  }

  canvas.onpointerdown = (event) => {
    canvas.setPointerCapture(event.pointerId);
    paint(event);
  };
  canvas.onpointermove = (event) => lastPoint && paint(event);
  canvas.onlostpointercapture = () => {
    brush = null;
    lastPoint = null;
    model.set("painted", rows.map((row) => row.join("")).join(" "));
    model.save_changes();
  };
  model.on("change:painted", readModel);
  model.on("change:occupancy", draw);
  readModel();
}

export default { render };
