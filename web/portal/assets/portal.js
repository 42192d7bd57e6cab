// Every page works without this. It takes the link out of the address bar, keeps the order summary up to date, and
// keeps what was typed in one form while another is sent.
"use strict";

const here = new URL(location.href);
if (here.searchParams.has("link") && "entered" in document.body.dataset) {
  here.searchParams.delete("link");
  history.replaceState(null, "", here);
}

const checkout = document.querySelector("form.checkout");
if (checkout) follow(checkout);
else keepNeighbours();

// Only edits are kept, so a field that was left alone shows what the books say now.
function keepNeighbours() {
  const fields = [...document.querySelectorAll('form[method="post"] :is([role="switch"], .inline input:not([type="hidden"]))')];
  const isSwitch = (field) => field.type === "checkbox";
  const nameOf = (field) => {
    const about = [...field.form.querySelectorAll('[type="hidden"]:is([name="email"], [name="subscription"], [name="product"])')];
    return JSON.stringify([field.form.action, ...about.map(({ value }) => value), field.name, isSwitch(field) && field.value]);
  };
  const edited = new Set();
  const kept = JSON.parse(sessionStorage.getItem("duebook-edits") ?? "{}");
  sessionStorage.removeItem("duebook-edits");
  for (const field of fields) {
    const [value, part] = [kept[nameOf(field)], isSwitch(field) ? "checked" : "value"];
    if (value !== undefined && value !== field[part] && !field.disabled) {
      field[part] = value;
      edited.add(field);
      field.form.querySelector(".unsaved")?.removeAttribute("hidden");
    }
    field.addEventListener("input", () => edited.add(field));
  }
  document.addEventListener("submit", ({ target }) => {
    const differs = (field) => (isSwitch(field) ? field.checked !== field.defaultChecked : field.value !== field.defaultValue);
    const others = [...edited].filter((field) => field.form !== target && differs(field));
    const edits = others.map((field) => [nameOf(field), isSwitch(field) ? field.checked : field.value]);
    sessionStorage.setItem("duebook-edits", JSON.stringify(Object.fromEntries(edits)));
  });
}

function follow(form) {
  const [update, buy, saving] = ["update", "buy", "saving"].map((id) => document.getElementById(id));
  const priced = /^(seats\..*|cycle|trial|coupon|package|credits|country|state|postal_code|tax_id)$/;
  const ordered = /^(seats\..*|cycle|trial|coupon|package|credits|method)$/;
  let asked = 0;
  let timer;

  function settle() {
    const { button, state, saving: saved } = document.getElementById("summary").dataset;
    form.dataset.state = state;
    buy.textContent = button;
    buy.disabled = state === "blocked";
    if (saving) saving.textContent = saved;
    update.hidden = true;
  }

  async function refresh(turn) {
    const body = new URLSearchParams(new FormData(form));
    body.set("step", "summary");
    const answer = await fetch(form.action, { method: "POST", body }).catch(() => null);
    const text = (await answer?.text().catch(() => "")) ?? "";
    if (turn !== asked) return;
    // The books have changed under this page. The whole page says how, and keeps what was typed.
    if (answer?.status === 409) return form.requestSubmit(update);
    const fresh = new DOMParser().parseFromString(text, "text/html").getElementById("summary");
    form.removeAttribute("aria-busy");
    if (fresh) {
      document.getElementById("summary").replaceWith(fresh);
      settle();
    } else {
      // Back to the way without script, where the server says what is wrong.
      update.hidden = buy.disabled = false;
    }
  }

  function ask(delay = 150) {
    form.setAttribute("aria-busy", "true");
    buy.disabled = true;
    clearTimeout(timer);
    timer = setTimeout(refresh, delay, ++asked);
  }

  // The order goes into the address, so that Back and Reload get its form and its summary from the server.
  function keepInAddress(...fields) {
    const place = new URL(location.href);
    if (form.elements.subscription) place.searchParams.set("subscription", form.elements.subscription.value);
    for (const { name, value, type, checked } of fields) place.searchParams.set(name, type === "checkbox" && !checked ? "0" : value);
    history.replaceState(null, "", place);
  }

  form.addEventListener("input", ({ target }) => {
    if (target.name === "credits") document.getElementById("bulk").checked = true;
    if (ordered.test(target.name)) keepInAddress(target, ...form.querySelectorAll("#bulk:checked"));
    // Half a coupon's code or tax id would be refused, so it gets time to be typed.
    if (priced.test(target.name)) ask(["coupon", "tax_id"].includes(target.name) ? 700 : undefined);
  });
  // A browser puts an address back by itself, and may bring back a whole page that has grown old.
  addEventListener("pageshow", ({ persisted }) => {
    if (persisted || performance.getEntriesByType("navigation")[0]?.type === "back_forward") ask();
  });
  keepInAddress(...form.querySelectorAll('[data-asked], [type="radio"]:not([name="method"]):checked, [name="credits"]'));
  settle();
}
