// Draws each .view's points into a 2D canvas with a depth buffer, so that it needs no WebGL.
"use strict";

const UNIT = 32767 / 4; // steps in the cloud's radius
const WHILE_MOVING = 150000; // points; they come shuffled, so the first ones are an even sample

function unpacked(text, Type) {
  const characters = atob(text);
  const bytes = new Uint8Array(characters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = characters.charCodeAt(i);
  return new Type(bytes.buffer);
}

function home() {
  return { yaw: -2.4, pitch: 0.85, distance: 2.7 * UNIT, target: [0, 0, 0] };
}

// The camera's axes and place, in the cloud's frame.
function axesOf({ yaw, pitch, distance, target }) {
  const [cy, sy, cp, sp] = [Math.cos(yaw), Math.sin(yaw), Math.cos(pitch), Math.sin(pitch)];
  const back = [cp * cy, cp * sy, sp];
  const eye = target.map((value, k) => value + distance * back[k]);
  return { right: [-sy, cy, 0], up: [-sp * cy, -sp * sy, cp], back, eye };
}

function drawPoints(image, cloud, axes, count, hideBacks) {
  const { width, height } = image;
  const { points, colours, shades } = cloud; // `colours` hold the normals, if there are any
  const isGrey = shades.length < points.length;
  const [[rx, ry], [ux, uy, uz], [bx, by, bz], [ex, ey, ez]] = [axes.right, axes.up, axes.back, axes.eye];
  const focal = 1.4 * height;
  const spread = 1.8 * cloud.spacing * focal * Math.sqrt(points.length / 3 / count);
  const depths = new Float32Array(width * height).fill(Infinity);
  const owners = new Int32Array(width * height);
  for (let i = 0; i < 3 * count; i += 3) {
    const x = points[i] - ex, y = points[i + 1] - ey, z = points[i + 2] - ez;
    const depth = -(x * bx + y * by + z * bz);
    if (depth < 1) continue;
    const away = (colours[i] - 128) * x + (colours[i + 1] - 128) * y + (colours[i + 2] - 128) * z;
    if (hideBacks && away > 0) continue;
    const size = Math.min(Math.ceil(spread / depth), 9);
    const left = Math.round((width - size) / 2 + (focal * (x * rx + y * ry)) / depth);
    const top = Math.round((height - size) / 2 - (focal * (x * ux + y * uy + z * uz)) / depth);
    for (let row = Math.max(top, 0); row < Math.min(top + size, height); row++) {
      for (let column = Math.max(left, 0); column < Math.min(left + size, width); column++) {
        const pixel = row * width + column;
        if (depth < depths[pixel]) {
          depths[pixel] = depth;
          owners[pixel] = i;
        }
      }
    }
  }
  // A pixel that lies behind its neighbours is darkened, which outlines what stands in front.
  for (let pixel = width + 1; pixel < depths.length - width - 1; pixel++) {
    if (depths[pixel] === Infinity) continue;
    const nearest = Math.min(depths[pixel - 1], depths[pixel + 1], depths[pixel - width], depths[pixel + width]);
    const light = 1 - Math.min(Math.max(12 * (1 - nearest / depths[pixel]), 0), 0.55);
    const owner = owners[pixel];
    for (let k = 0; k < 3; k++) image.data[4 * pixel + k] = light * (45 + 0.82 * shades[isGrey ? owner / 3 : owner + k]);
    image.data[4 * pixel + 3] = 255;
  }
}

function drawPath(context, path, { right, up, back, eye }) {
  const { width, height } = context.canvas;
  context.beginPath();
  let joined = false;
  for (let i = 0; i < path.length; i += 3) {
    const along = (axis) => axis.reduce((sum, value, k) => sum + value * (path[i + k] - eye[k]), 0);
    const scale = (-1.4 * height) / along(back);
    if (scale > 0) context[joined ? "lineTo" : "moveTo"](width / 2 + scale * along(right), height / 2 - scale * along(up));
    joined = scale > 0;
  }
  Object.assign(context, { strokeStyle: "#fff", lineWidth: 2.5, lineJoin: "round" });
  context.stroke();
}

// A bar whose length holds at the point that the view turns about.
function drawScale(context, pixelsAMetre) {
  const metres = 10 ** Math.floor(Math.log10(250 / pixelsAMetre));
  const bottom = context.canvas.height - 14;
  Object.assign(context, { fillStyle: "#fff", font: "14px sans-serif" });
  context.fillRect(14, bottom, metres * pixelsAMetre, 2);
  context.fillText(`${Number(metres.toPrecision(1))} m`, 14, bottom - 6);
}

function start(element) {
  const data = JSON.parse(element.querySelector("script").textContent);
  const cloud = { points: unpacked(data.points, Int16Array), colours: unpacked(data.colours, Uint8Array), spacing: data.spacing };
  const path = unpacked(data.path, Int16Array);
  const [canvas, backs] = [element.querySelector("canvas"), element.querySelector("input")];
  const colouring = element.querySelector("select");
  const context = canvas.getContext("2d", { willReadFrequently: true }); // keeps its pixels off the GPU
  const pointers = new Map();
  let [camera, frame, rest] = [home(), 0, 0];

  function recolour() {
    const chosen = colouring && colouring.value;
    cloud.shades = chosen ? unpacked(data.colourings[chosen], Uint8Array) : cloud.colours;
  }

  function draw(most) {
    [canvas.width, canvas.height] = [Math.max(canvas.clientWidth, 1), Math.max(canvas.clientHeight, 1)];
    const [image, axes] = [context.createImageData(canvas.width, canvas.height), axesOf(camera)];
    drawPoints(image, cloud, axes, Math.min(cloud.points.length / 3, most), Boolean(backs && backs.checked));
    context.putImageData(image, 0, 0);
    drawPath(context, path, axes);
    drawScale(context, (1.4 * canvas.height * UNIT) / (camera.distance * data.radius));
  }

  function changed() {
    cancelAnimationFrame(frame);
    clearTimeout(rest);
    frame = requestAnimationFrame(() => draw(WHILE_MOVING));
    rest = setTimeout(() => draw(Infinity), 150);
  }

  function turn(across, down) {
    camera.yaw -= across / 200;
    camera.pitch = Math.min(Math.max(camera.pitch + down / 200, -1.57), 1.57);
  }

  function move(across, down) {
    const [{ right, up }, step] = [axesOf(camera), camera.distance / (1.4 * canvas.height)];
    camera.target = camera.target.map((value, k) => value + step * (down * up[k] - across * right[k]));
  }

  function zoom(factor) {
    camera.distance = Math.min(Math.max(camera.distance * factor, UNIT / 200), 20 * UNIT);
  }

  function on(type, act) {
    const listener = (event) => {
      if (act(event) === false) return;
      event.preventDefault();
      changed();
    };
    canvas.addEventListener(type, listener, { passive: false });
  }

  on("pointerdown", (event) => {
    canvas.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, event);
    return false;
  });
  on("pointermove", (event) => {
    const before = pointers.get(event.pointerId);
    if (!before) return false;
    pointers.set(event.pointerId, event);
    const [across, down] = [event.clientX - before.clientX, event.clientY - before.clientY];
    const other = [...pointers.values()].find((pointer) => pointer !== event);
    if (!other) return (event.shiftKey || event.buttons > 1 ? move : turn)(across, down);
    const gap = (pointer) => 1 + Math.hypot(pointer.clientX - other.clientX, pointer.clientY - other.clientY);
    zoom(gap(before) / gap(event));
    return move(across / 2, down / 2);
  });
  for (const type of ["pointerup", "pointercancel"]) on(type, (event) => pointers.delete(event.pointerId));
  on("wheel", (event) => zoom(Math.exp((event.deltaY * (event.deltaMode ? 30 : 1)) / 600)));
  on("dblclick", () => (camera = home()));
  on("contextmenu", () => true);
  on("keydown", ({ key }) => {
    const turns = { ArrowLeft: [-30, 0], ArrowRight: [30, 0], ArrowUp: [0, -30], ArrowDown: [0, 30] };
    const zooms = { "+": 0.8, "=": 0.8, "-": 1.25 };
    if (key in turns) return turn(...turns[key]);
    return key in zooms && zoom(zooms[key]);
  });
  if (backs) backs.addEventListener("change", changed);
  if (colouring) for (const act of [recolour, changed]) colouring.addEventListener("change", act);
  // In a frame or a hidden tab, the canvas gets its size only later.
  new ResizeObserver(() => {
    if (canvas.width !== canvas.clientWidth || canvas.height !== canvas.clientHeight) changed();
  }).observe(canvas);
  recolour();
  draw(Infinity);
}

document.querySelectorAll(".view").forEach(start);
