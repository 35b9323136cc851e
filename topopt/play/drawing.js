// The canvas: the design, the paint, and the marks of supports and loads.

export const PALETTES = {
  design: ["#ffffff", "#111111"],
  energy: ["#ffffff", "#fee391", "#fe9929", "#cc4c02", "#4d1202"],
  return: ["#2166ac", "#92c5de", "#f7f7f7", "#f4a582", "#b2182b"],
};
const SUPPORT = "#0072b2", PAINT = [null, [0, 84, 62], [214, 232, 245]];
const LOADS = ["#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7f7f7f", "#6a3d9a", "#b2182b"];

function table(colours) {
  const channels = colours.map(colour => [1, 3, 5].map(at => parseInt(colour.slice(at, at + 2), 16)));
  return Array.from({ length: 256 }, (_, value) => {
    const place = (value / 255) * (colours.length - 1), first = Math.min(Math.floor(place), colours.length - 2);
    return channels[first].map((c, k) => c + (place - first) * (channels[first + 1][k] - c));
  });
}

// Positions are in nodes, from the bottom left, or in CSS pixels, from the top left.
export class Drawing {
  constructor(canvas, elements, size) {
    Object.assign(this, { canvas, elements, size, pen: canvas.getContext("2d"), cells: new OffscreenCanvas(...elements) });
    this.tables = Object.fromEntries(Object.entries(PALETTES).map(([name, colours]) => [name, table(colours)]));
    this.fit();
  }

  fit() {
    const width = this.canvas.clientWidth, margin = width < 600 ? 38 : 62, ratio = window.devicePixelRatio;
    const tallest = Math.max(260, window.innerHeight - 230);
    const scale = Math.min((width - 2 * margin) / this.size[0], (tallest - 2 * margin) / this.size[1]);
    const height = Math.round(scale * this.size[1] + 2 * margin);
    this.arrow = margin - 9;
    this.step = this.size.map((length, axis) => (scale * length) / this.elements[axis]);
    this.origin = [(width - scale * this.size[0]) / 2, height - margin];
    Object.assign(this.canvas, { width: width * ratio, height: height * ratio });
    this.canvas.style.height = `${height}px`;
    this.pen.scale(ratio, ratio);
  }

  pixel([i, j]) { return [this.origin[0] + i * this.step[0], this.origin[1] - j * this.step[1]]; }

  node([x, y]) { return [(x - this.origin[0]) / this.step[0], (this.origin[1] - y) / this.step[1]]; }

  // The pixels at which a mark's symbol is repeated.
  places([left, right, bottom, top]) {
    const along = (from, to, step) => {
      const count = Math.floor(((to - from) * step) / (0.55 * this.arrow));
      return count ? Array.from({ length: count + 1 }, (_, k) => from + ((to - from) * k) / count) : [(from + to) / 2];
    };
    return along(left, right, this.step[0]).flatMap(i => along(bottom, top, this.step[1]).map(j => this.pixel([i, j])));
  }

  // From a load's place to the handle that turns it.
  reach({ force: [x, y] }, loads) {
    const strongest = Math.max(...loads.map(load => Math.hypot(...load.force))), magnitude = Math.hypot(x, y);
    const length = this.arrow * (0.6 + (0.4 * magnitude) / strongest);
    return [(length * x) / magnitude, (-length * y) / magnitude];
  }

  handle(load, loads) {
    const [left, right, bottom, top] = load.box, reach = this.reach(load, loads);
    return this.pixel([(left + right) / 2, (bottom + top) / 2]).map((c, axis) => c + reach[axis]);
  }

  draw({ pictures, view, paint, supports, loads, selected, brush, faded }) {
    const { pen, elements: [nx, ny] } = this, image = new ImageData(nx, ny), values = pictures[view];
    for (let i = 0; i < nx; i++) for (let j = 0; j < ny; j++) {
      const cell = i * ny + j, at = 4 * ((ny - 1 - j) * nx + i);
      const painted = view === "energy" && paint[cell] === 1 ? null : PAINT[paint[cell]];
      image.data.set(painted ?? (values ? this.tables[view][values[cell]] : [255, 255, 255]), at);
      // The return of void is all but nothing, and would drown the picture in blue.
      const shown = view === "return" && values && !painted && values[cell] < 128;
      image.data[at + 3] = shown ? 40 + 0.84 * pictures.design[cell] : 255;
    }
    this.cells.getContext("2d").putImageData(image, 0, 0);
    const box = [...this.pixel([0, ny]), nx * this.step[0], ny * this.step[1]];
    pen.clearRect(0, 0, this.canvas.clientWidth, this.canvas.clientHeight);
    Object.assign(pen, { imageSmoothingEnabled: false, globalAlpha: faded ? 0.35 : 1, lineJoin: "round", lineCap: "round" });
    pen.drawImage(this.cells, ...box);
    Object.assign(pen, { globalAlpha: 1, strokeStyle: "#9aa0a6", lineWidth: 1 });
    pen.strokeRect(...box);
    if (selected) this.outline(selected.box, 22, "#ffd54f99");
    for (const support of supports) this.support(support);
    for (const load of loads) this.load(load, loads);
    if (brush) this.disc(brush.at, brush.radius * this.step[0], "#00000000", "#5f6368");
  }

  outline([left, right, bottom, top], width, colour) {
    this.path([[left, bottom], [right + 1e-3, bottom], [right, top], [left, top], [left, bottom]].map(node => this.pixel(node)));
    Object.assign(this.pen, { strokeStyle: colour, lineWidth: width }).stroke();
  }

  path(points) {
    this.pen.beginPath();
    for (const point of points) this.pen.lineTo(...point);
  }

  disc(centre, radius, fillStyle, strokeStyle) {
    this.pen.beginPath();
    this.pen.arc(...centre, radius, 0, 2 * Math.PI);
    Object.assign(this.pen, { fillStyle, strokeStyle, lineWidth: 1.5 }).fill();
    this.pen.stroke();
  }

  // A filled triangle is fixed, and a hollow one holds the direction in which it points.
  support({ box, fix }) {
    const outward = [0, 1].map(a => (box[2 * a] + box[2 * a + 1]) / (2 * this.elements[a]) - 0.5);
    const across = fix === "xy" ? Math.abs(outward[0]) > Math.abs(outward[1]) : fix === "x", length = 0.3 * this.arrow;
    const [u, v] = across ? [outward[0] > 0 ? length : -length, 0] : [0, outward[1] > 0 ? -length : length];
    this.outline(box, 3, SUPPORT);
    for (const [x, y] of this.places(box)) {
      this.path([[x, y], [x + u + 0.55 * v, y + v + 0.55 * u], [x + u - 0.55 * v, y + v - 0.55 * u], [x, y]]);
      Object.assign(this.pen, { fillStyle: fix === "xy" ? SUPPORT : "white", strokeStyle: SUPPORT, lineWidth: 1.5 }).fill();
      this.pen.stroke();
    }
  }

  load(load, loads) {
    const colour = LOADS[load.case], [u, v] = this.reach(load, loads), places = this.places(load.box);
    this.outline(load.box, 3, colour);
    for (const [x, y] of places) {
      const barb = side => [x + 0.72 * u + side * v, y + 0.72 * v - side * u];
      this.path([[x, y], [x + u, y + v], barb(0.14), barb(-0.14), [x + u, y + v]]);
      Object.assign(this.pen, { strokeStyle: "white", lineWidth: places.length > 1 ? 4 : 6 }).stroke();
      Object.assign(this.pen, { fillStyle: colour, strokeStyle: colour, lineWidth: places.length > 1 ? 2 : 3.5 }).fill();
      this.pen.stroke();
      if (places.length === 1) this.disc([x, y], 5.5, colour, "white");
    }
    this.disc(this.handle(load, loads), 7, `${colour}22`, colour);
  }
}
