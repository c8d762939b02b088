"use strict";
// Plays recorded RESTART trees. Each picture is drawn anew from the steps so far, so going back needs no undoing.

const WIDTH = 360;
const HEIGHT = 260;
const MARGIN = 30;
const MILLISECONDS_PER_STEP = 700;

function shape(parent, name, attributes, text) {
  const element = document.createElementNS(parent.namespaceURI, name);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  if (text !== undefined) element.textContent = text;
  parent.append(element);
  return element;
}

// A function that maps the range of these values onto the stretch between two coordinates.
function scale(values, from, to) {
  const low = Math.min(...values);
  const span = Math.max(...values) - low;
  return (value) => (span ? from + ((value - low) / span) * (to - from) : (from + to) / 2);
}

function shortNumber(number) {
  return number >= 0.001 ? String(Number(number.toPrecision(3))) : number.toExponential(2);
}

function trialName(number) {
  return number ? `Retrial ${number}` : "The main trial";
}

function sentence(data, step) {
  const more = step.also.length;
  const others = more ? ` ${more === 1 ? "One more retrial does" : `${more} more retrials do`} the same.` : "";
  return sentenceOfOne(data, step) + others;
}

function sentenceOfOne(data, step) {
  const move = `${trialName(step.trial)} moves to ${data.names[step.target]}`;
  const score = step.score ? ` It scores ${shortNumber(step.score)}.` : "";
  if (step.outcome === "split") {
    const count = step.born.length + 1;
    return `${move}, and so rises through a threshold. It splits into ${count} trials, which weigh ${shortNumber(step.weight)} each.${score}`;
  }
  if (step.outcome === "fall") return `${move}. It has fallen below the threshold at which it was made, so it ends.${score}`;
  if (step.outcome === "end") {
    return data.goals[step.target] && step.score ? `${move}, which is the goal.${score}` : `${move}, and its run is over.${score}`;
  }
  return `${move}.${score}`;
}

// The state of each trial that is still alive after these steps, by its number.
function liveTrials(data, steps) {
  const live = new Map([[0, data.start]]);
  for (const step of steps) {
    live.set(step.trial, step.target);
    for (const number of step.born) live.set(number, step.target);
    if (step.outcome === "fall" || step.outcome === "end") [step.trial, ...step.also].forEach((one) => live.delete(one));
  }
  return live;
}

function drawGraph(svg, data, steps) {
  const x = scale(data.points.map((point) => point[0]), MARGIN, WIDTH - MARGIN);
  const y = scale(data.points.map((point) => point[1]), HEIGHT - MARGIN - 10, MARGIN);
  const points = data.points.map((point) => [x(point[0]), y(point[1])]);
  const columns = new Set(data.points.map((point) => point[0])).size;
  const radius = Math.min(14, WIDTH / columns / 3.2);
  const darkness = scale(data.importance, 0.1, 0.75);
  const last = steps.at(-1);

  svg.replaceChildren();
  for (const [source, target] of data.arrows) {
    const isTaken = last && last.source === source && last.target === target;
    drawArrow(svg, points[source], points[target], radius, isTaken ? "arrow taken" : "arrow");
  }
  const live = [...liveTrials(data, steps).values()];
  points.forEach(([cx, cy], state) => {
    const disc = shape(svg, "circle", { cx, cy, r: radius, class: data.goals[state] ? "state goal" : "state" });
    disc.setAttribute("fill-opacity", darkness(data.importance[state]));
    shape(disc, "title", {}, data.names[state]);
    shape(svg, "text", { x: cx, y: cy + radius + 13 }, data.labels[state]);
    const count = live.filter((where) => where === state).length;
    if (count) shape(svg, "text", { x: cx, y: cy + 4, class: "count" }, count);
  });
  const [cx, cy] = points[last ? last.target : data.start];
  shape(svg, "circle", { cx, cy, r: radius + 3, class: `here ${last ? last.outcome : "move"}` });
}

// A bent arrow between the rims of two discs, so that the ways there and back stay apart.
function drawArrow(svg, [x0, y0], [x1, y1], radius, style) {
  const bend = [(x0 + x1) / 2 + (y1 - y0) * 0.25, (y0 + y1) / 2 - (x1 - x0) * 0.25];
  const towardsBend = (x, y, distance) => {
    const length = Math.hypot(bend[0] - x, bend[1] - y);
    return [x + ((bend[0] - x) / length) * distance, y + ((bend[1] - y) / length) * distance];
  };
  const tip = towardsBend(x1, y1, radius + 1);
  const base = towardsBend(x1, y1, radius + 7);
  const side = [(tip[1] - base[1]) / 2, (base[0] - tip[0]) / 2];
  shape(svg, "path", { d: `M${towardsBend(x0, y0, radius)} Q${bend} ${base}`, class: style, fill: "none" });
  const corners = [tip, [base[0] + side[0], base[1] + side[1]], [base[0] - side[0], base[1] - side[1]]];
  shape(svg, "polygon", { points: corners.join(" "), class: `${style} head` });
}

function drawTree(svg, data, allSteps, steps) {
  const x = scale([0, ...allSteps.map((step) => step.depth)], MARGIN, WIDTH - 12);
  const height = scale([...data.importance, ...data.thresholds], HEIGHT - MARGIN - 8, 16);
  // Trials that would lie on top of each other are drawn a little apart.
  const y = (state, trial) => height(data.importance[state]) + (((trial * 0.618 + 0.5) % 1) - 0.5) * 16;

  svg.replaceChildren();
  for (const threshold of data.thresholds) {
    shape(svg, "line", { x1: MARGIN, x2: WIDTH - 12, y1: height(threshold), y2: height(threshold), class: "threshold" });
  }
  shape(svg, "text", { x: WIDTH / 2, y: HEIGHT - 6 }, "time, in steps");
  shape(svg, "text", { transform: `translate(14 ${HEIGHT / 2}) rotate(-90)` }, "importance");
  const tips = new Map([[0, [x(0), y(data.start, 0)]]]);
  const marks = [];
  for (const step of steps) {
    const [x1, y1] = tips.get(step.trial);
    const tip = [x(step.depth), y(step.target, step.trial)];
    const isActive = step.trial === steps.at(-1).trial;
    shape(svg, "line", { x1, y1, x2: tip[0], y2: tip[1], class: isActive ? "trial active" : "trial" });
    for (const number of step.also) {
      shape(svg, "line", { x1, y1, x2: tip[0], y2: y(step.target, number), class: "trial" });
    }
    for (const number of [step.trial, ...step.born]) tips.set(number, tip);
    if (step.outcome !== "move" || step.score) marks.push([tip, step.score ? "score" : step.outcome]);
  }
  for (const [[cx, cy], outcome] of marks) shape(svg, "circle", { cx, cy, r: 4, class: `mark ${outcome}` });
}

function startPlayer(section) {
  const data = JSON.parse(section.querySelector("script").textContent);
  const part = (name) => section.querySelector(`.${name}`);
  const slider = section.querySelector("input");
  const choice = section.querySelector("select");
  let timer = null;

  function show(position) {
    const allSteps = data.trees[choice.selectedIndex].steps;
    slider.max = allSteps.length;
    slider.value = position;
    const steps = allSteps.slice(0, position);
    const isOver = steps.length === allSteps.length;
    const total = steps.reduce((sum, step) => sum + step.score * (1 + step.also.length), 0);
    drawGraph(part("graph"), data, steps);
    drawTree(part("branches"), data, allSteps, steps);
    part("story").textContent = steps.length
      ? sentence(data, steps.at(-1))
      : `The main trial starts in ${data.names[data.start]}, with the weight 1.`;
    part("tally").textContent =
      `Step ${steps.length} of ${allSteps.length}. Trials alive: ${liveTrials(data, steps).size}. ` +
      `${isOver ? "This tree's sample is" : "Score so far:"} ${total ? shortNumber(total) : 0}.`;
    part("back").disabled = !steps.length;
    part("forward").disabled = isOver;
    if (isOver) pause();
  }

  function pause() {
    clearInterval(timer);
    timer = null;
    part("play").textContent = "Play";
  }

  function play() {
    if (slider.value === slider.max) show(0);
    timer = setInterval(() => show(slider.valueAsNumber + 1), MILLISECONDS_PER_STEP);
    part("play").textContent = "Pause";
  }

  function goTo(position) {
    pause();
    show(position);
  }

  for (const tree of data.trees) choice.add(new Option(tree.title));
  choice.addEventListener("change", () => goTo(0));
  slider.addEventListener("input", () => goTo(slider.valueAsNumber));
  part("back").addEventListener("click", () => goTo(slider.valueAsNumber - 1));
  part("forward").addEventListener("click", () => goTo(slider.valueAsNumber + 1));
  part("play").addEventListener("click", () => (timer ? pause() : play()));
  section.hidden = false;
  show(0);
}

document.querySelectorAll(".player").forEach(startPlayer);
