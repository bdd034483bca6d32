"use strict";
// Helpers for elements and text. Names enter the document only as text nodes, through `make` and `setText`.

const byId = (id) => document.getElementById(id);

function make(tag, className, ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children);
  return element;
}

function shape(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

function duration(seconds) {
  const units = [[1, 1e-3, "ms"], [180, 1, "s"], [10800, 60, "min"], [259200, 3600, "h"], [Infinity, 86400, "d"]];
  const [, size, unit] = units.find(([limit]) => Math.abs(seconds) < limit);
  return seconds ? `${Number((seconds / size).toFixed(1))} ${unit}` : "0 s";
}

const counted = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;

const percent = (share) => `${Number((100 * share).toFixed(1))}%`;

function scaled(value, unit) {
  const power = Math.max(0, Math.min(4, Math.floor(Math.log10(value) / 3)));
  return `${Number((value / 1000 ** power).toFixed(1))} ${["", "k", "M", "G", "T"][power]}${unit}`;
}

const utc = (instant) => new Date(instant * 1000).toISOString().slice(0, 19).replace("T", " ");

/** Builds a time axis. Its labels are times of day, or dates if the span is long. */
function axis(network, marks) {
  const length = network.end - network.start;
  const [first, last] = length > 259200 ? [5, 10] : [11, length < 3600 ? 19 : 16];
  const label = (_, i) => utc(network.origin + network.start + (length * i) / (marks - 1)).slice(first, last);
  return make("div", "axis", ...Array.from({ length: marks }, label).map((text) => make("span", "", text)));
}

const cursor = () => make("div", "overlay", make("div", "cursor"));
