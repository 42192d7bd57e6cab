// Every page works without this. It takes the link out of the address bar, and keeps the order summary up to date.
"use strict";

const here = new URL(location.href);
if (here.searchParams.has("link") && "entered" in document.body.dataset) {
  here.searchParams.delete("link");
  history.replaceState(null, "", here);
}

const checkout = document.querySelector("form.checkout");
if (checkout) follow(checkout);

function follow(form) {
  const [update, buy, saving] = ["update", "buy", "saving"].map((id) => document.getElementById(id));
  const priced = /^(seats\..*|cycle|package|credits|country|state)$/;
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
    const text = await fetch(form.action, { method: "POST", body }).then((answer) => answer.text()).catch(() => "");
    if (turn !== asked) return;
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

  form.addEventListener("input", ({ target }) => {
    if (!priced.test(target.name)) return;
    if (target.name === "credits") document.getElementById("bulk").checked = true;
    form.setAttribute("aria-busy", "true");
    buy.disabled = true;
    clearTimeout(timer);
    timer = setTimeout(refresh, 150, ++asked);
  });
  settle();
}
