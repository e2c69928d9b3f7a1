// Elements and sortable tables. Text goes in as text nodes, so a label can never become markup.
"use strict";

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const count = (number) => number.toLocaleString("en");
const fixed = (value) => (value === null ? "–" : value.toFixed(3).replace("-", "−"));
const chance = (q) => (q === null ? "–" : q < 1e-6 ? "< 1e-6" : q < 0.001 ? q.toExponential(0) : q.toFixed(3));

// A column has a title and a `value` of a row to sort by. `show` gives a cell, if not the value.
class Table {
  static PAGE = 15;
  static ALPHABET = new Intl.Collator("en", { numeric: true });

  constructor(home, columns) {
    this.columns = columns;
    this.rows = [];
    this.body = element("tbody");
    this.status = element("span", { className: "small" });
    this.headings = columns.map((column) => {
      const button = element("button", { onclick: () => this.sortBy(column) }, column.title);
      return element("th", { className: column.text ? "" : "number" }, column.title && button);
    });
    this.back = element("button", { onclick: () => this.turnTo(this.page - 1) }, "Previous");
    this.next = element("button", { onclick: () => this.turnTo(this.page + 1) }, "Next");
    const head = element("thead", {}, element("tr", {}, ...this.headings));
    home.append(
      element("div", { className: "scroll" }, element("table", {}, head, this.body)),
      element("div", { className: "pager" }, this.back, this.next, this.status),
    );
  }

  sortBy(column) {
    this.sign = this.sorted === column ? -this.sign : column.text || column.rising ? 1 : -1;
    this.sorted = column;
    this.headings.forEach((heading, k) => {
      const order = this.sign > 0 ? "ascending" : "descending";
      heading.setAttribute("aria-sort", this.columns[k] === column ? order : "none");
    });
    this.fill(this.rows, this.remark);
  }

  fill(rows, remark = "") {
    if (this.sorted) {
      const { value, text } = this.sorted;
      const compare = text ? Table.ALPHABET.compare : (a, b) => a - b;
      rows = rows
        .map((row) => [value(row), row])
        .sort(([a], [b]) => (a === null) - (b === null) || this.sign * compare(a, b))
        .map(([, row]) => row);
    }
    Object.assign(this, { rows, remark });
    this.turnTo(0);
  }

  turnTo(page) {
    const first = page * Table.PAGE;
    const rows = this.rows.slice(first, first + Table.PAGE);
    const cell = (column, row) =>
      element("td", { className: column.text ? "" : "number" }, (column.show ?? column.value)(row));
    this.body.replaceChildren(
      ...rows.map((row) => element("tr", {}, ...this.columns.map((column) => cell(column, row)))),
    );
    this.page = page;
    this.back.disabled = page === 0;
    this.next.disabled = first + rows.length >= this.rows.length;
    const span = `${count(first + 1)} to ${count(first + rows.length)} of ${count(this.rows.length)}`;
    this.status.textContent = `${rows.length ? span : "None"}. ${this.remark}`;
  }
}
