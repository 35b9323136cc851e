// What the pointer does to the sketch. `press` returns the function that follows the drag, if one begins.

const GRIP = 18, SNAP = 9;  // pixels
const PAINT = { erase: 0, solid: 1, void: 2 };
const clamp = (value, least, most) => Math.min(Math.max(value, least), most);
const apart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);

export const paints = tool => tool in PAINT;

export class Editor {
  constructor(drawing, sketch, mostMarks) {
    Object.assign(this, { drawing, sketch, mostMarks, selected: null });
    this.paint = Uint8Array.from(sketch.paint, Number);
    this.usualForce = Math.max(...sketch.loads.map(load => Math.hypot(...load.force)));
  }

  // The nearest node; an edge draws the pointer to itself.
  nodeAt(pixel) {
    const { elements, step } = this.drawing;
    return this.drawing.node(pixel).map((c, a) =>
      c * step[a] < SNAP ? 0 : (elements[a] - c) * step[a] < SNAP ? elements[a] : Math.round(c));
  }

  markAt(pixel) {
    const [i, j] = this.drawing.node(pixel), { loads, supports } = this.sketch;
    const distance = ({ box }) => apart(pixel, this.drawing.pixel([clamp(i, box[0], box[1]), clamp(j, box[2], box[3])]));
    const grips = [
      ...[...loads, ...supports].map(mark => ({ mark, distance: distance(mark) })),
      ...loads.map(mark => ({ mark, turns: true, distance: apart(pixel, this.drawing.handle(mark, loads)) })),
    ];
    return grips.filter(grip => grip.distance <= GRIP).sort((a, b) => a.distance - b.distance)[0];
  }

  press(tool, pixel, brush) {
    const grip = this.markAt(pixel);
    this.selected = null;
    if (tool === "erase" && grip) return this.remove(grip.mark);
    if (paints(tool)) return this.stroke(pixel, PAINT[tool], brush);
    if (tool === "move") {
      this.selected = grip?.mark ?? null;
      return grip && (grip.turns ? this.turn(grip.mark) : this.move(grip.mark, pixel));
    }
    const marks = tool === "load" ? this.sketch.loads : this.sketch.supports, [i, j] = this.nodeAt(pixel);
    if (marks.length >= this.mostMarks) return;
    const more = tool === "load" ? { force: [0, -this.usualForce], case: 0 } : { fix: "xy" };
    marks.push(this.selected = { box: [i, i, j, j], ...more });
    return this.stretch(this.selected, pixel);
  }

  remove(mark) {
    for (const kind of ["loads", "supports"]) this.sketch[kind] = this.sketch[kind].filter(each => each !== mark);
    this.selected = null;
  }

  shift(mark, from, by) {
    mark.box = from.map((c, k) => c + clamp(by[k >> 1], -from[k & 2], this.drawing.elements[k >> 1] - from[k | 1]));
  }

  move(mark, start) {
    const box = mark.box, from = this.drawing.node(start);
    return pixel => this.shift(mark, box, this.drawing.node(pixel).map((c, a) => Math.round(c - from[a])));
  }

  // In steps of 5 degrees, so that a load is easily made upright again.
  turn(load) {
    const magnitude = Math.hypot(...load.force), [left, right, bottom, top] = load.box;
    const [x, y] = this.drawing.pixel([(left + right) / 2, (bottom + top) / 2]);
    return pixel => {
      const angle = (Math.round((Math.atan2(y - pixel[1], pixel[0] - x) * 36) / Math.PI) * Math.PI) / 36;
      load.force = [Math.cos(angle), Math.sin(angle)].map(c => (Math.abs(c) < 1e-9 ? 0 : Number((c * magnitude).toPrecision(6))));
    };
  }

  // A new mark is drawn out along whichever axis the pointer has gone further.
  stretch(mark, start) {
    const from = this.nodeAt(start);
    return pixel => {
      const axis = Math.abs(pixel[0] - start[0]) > Math.abs(pixel[1] - start[1]) ? 0 : 1, to = [...from];
      if (apart(pixel, start) > SNAP) to[axis] = this.nodeAt(pixel)[axis];
      mark.box = [0, 1].flatMap(a => [Math.min(from[a], to[a]), Math.max(from[a], to[a])]);
    };
  }

  stroke(start, value, radius) {
    const { elements: [nx, ny], step } = this.drawing;
    let last = start;
    const follow = pixel => {
      const along = [pixel[0] - last[0], pixel[1] - last[1]], length = along[0] ** 2 + along[1] ** 2 || 1;
      for (let i = 0; i < nx; i++) for (let j = 0; j < ny; j++) {
        const centre = this.drawing.pixel([i + 0.5, j + 0.5]);
        const t = clamp(((centre[0] - last[0]) * along[0] + (centre[1] - last[1]) * along[1]) / length, 0, 1);
        if (apart(centre, [last[0] + t * along[0], last[1] + t * along[1]]) <= radius * step[0]) this.paint[i * ny + j] = value;
      }
      last = pixel;
      this.sketch.paint = this.paint.join("");
    };
    follow(start);
    return follow;
  }
}
