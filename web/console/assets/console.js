// Every page works without this. It adds the buttons that copy a link, and a better way back from an action.
"use strict";

// A preview answers a POST. This makes Back lead to an empty form, and not to the browser's offer to send it again.
if (document.querySelector('[name="form.command"]')) history.replaceState(null, "", location.href);

for (const button of document.querySelectorAll("button[data-copies]")) {
  const field = document.getElementById(button.dataset.copies);
  button.hidden = false;
  button.addEventListener("click", async () => {
    field.select();
    // A page that is not served over HTTPS has no clipboard, and the link stays selected instead.
    const copied = await navigator.clipboard?.writeText(field.value).then(() => true, () => false);
    button.textContent = copied ? "Copied" : "Selected";
  });
}
