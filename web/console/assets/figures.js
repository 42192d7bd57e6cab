// Figures that are still being added up are fetched again, for up to ten minutes.
(async () => {
  const pending = () => document.querySelector("[data-pending]");
  for (let tries = 0; pending() && tries < 200; tries++) {
    await new Promise((resolve) => setTimeout(resolve, 3000));
    const response = await fetch(location.href).catch(() => null);
    if (!response?.ok || response.redirected) {
      pending().textContent = "These figures could not be added up. Reload the page to try again.";
      return;
    }
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    if (page.querySelector("[data-pending]")) continue;
    for (const part of document.querySelectorAll("[data-fresh]")) part.replaceWith(page.getElementById(part.id));
  }
})();
