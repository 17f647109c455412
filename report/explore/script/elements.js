// Small helpers for the document. Text is only ever added as text, never as HTML.

/**
 * Return a new element with these properties and children.
 * @template {keyof HTMLElementTagNameMap} Name
 * @param {Name} name @param {Record<string, unknown>} properties @param {(Node | string)[]} children
 */
function element(name, properties = {}, ...children) {
  const made = document.createElement(name);
  Object.assign(made, properties);
  made.append(...children);
  return made;
}

/** Return the element of the page's template that has this id. @param {string} id */
function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/** Show a message in an element, or hide the element if there is none. @param {string} id @param {string} text */
function say(id, text) {
  byId(id).textContent = text;
  byId(id).hidden = !text;
}
