// The import dialog. Its formats and options come from the server's API description.

import { collectionPath, get, upload } from "./api.js";
import { byId, fill, html, prose } from "./dom.js";
import { counted, percent } from "./format.js";

const POLL_MS = 250;

const dialog = byId("import");
const form = dialog.querySelector("form");
const inputs = form.elements;
const bar = dialog.querySelector("progress");
let described = false;

/** `onImported` is given the collection's name. */
export function setUpImport(onImported) {
  byId("open-import").addEventListener("click", () => {
    dialog.showModal();
    if (!described) describe().catch(showError);
  });
  inputs.close.addEventListener("click", () => dialog.close());
  inputs.file.addEventListener("change", suggest);
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    const name = inputs.collection.value;
    byId("import-error").textContent = "";
    inputs.start.disabled = true;
    try {
      const result = await importFile(name);
      await onImported(name);
      byId("import-status").textContent = reportInWords(result);
      form.reset();
    } catch (error) {
      showError(error);
    }
    bar.hidden = true;
    inputs.start.disabled = false;
    if (!dialog.open && byId("locked").hidden) dialog.showModal();
    inputs.close.focus();
  });
}

function showError(error) {
  byId("import-status").textContent = "";
  byId("import-error").textContent = error.message;
}

async function describe() {
  const { paths } = await get("openapi.json");
  const parameters = paths["/v1/collections/{name}/imports"].post.parameters.filter((one) => one.in === "query");
  const { format, metric, ...others } = Object.fromEntries(parameters.map((one) => [one.name, one]));
  // Frames are what `annservice build --url` streams, and never a file.
  const formats = new Set(["auto", ...format.schema.enum.filter((name) => name !== "frames")]);
  fill(inputs.format, [...formats].map((name) => html("option", {}, name)));
  fill(byId("import-metric"), optionField(metric, "Metric"));
  fill(byId("import-options"), Object.values(others).map((option) => optionField(option, option.name)));
  described = true;
  suggest();
}

const optionField = ({ name, description }, label) =>
  html("div", { class: "field" },
    html("label", {}, label,
      html("input", { "data-option": name, "aria-describedby": `about-${name}`, autocapitalize: "off" })),
    html("small", { id: `about-${name}` }, prose(description)));

/** A format and a collection's name, from the file's. */
function suggest() {
  const [file] = inputs.file.files;
  if (!file) return;
  const [stem] = file.name.split(".");
  const extension = file.name.toLowerCase().replace(/\.gz$/, "").split(".").at(-1);
  const formats = [...inputs.format.options].map((option) => option.value);
  inputs.format.value = formats.includes(extension) ? extension : "auto";
  inputs.collection.value ||= stem.replace(/[^\w-]+/g, "-").replace(/^[_-]+/, "").slice(0, 128);
}

async function importFile(name) {
  const query = new URLSearchParams({ format: inputs.format.value });
  for (const input of form.querySelectorAll("[data-option]")) {
    if (input.value) query.set(input.dataset.option, input.value);
  }
  showProgress("Uploading", 0);
  const path = `${collectionPath(name)}/imports?${query}`;
  let job = await upload(path, inputs.file.files[0], (share) => showProgress("Uploading", share));
  while (job.state === "running") {
    showProgress("Importing", job.progress);
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
    job = await get(`v1/jobs/${job.id}`).catch((error) => {
      if (error.status === 429) return job;
      throw new Error(`${error.message} The import may still finish.`);
    });
  }
  if (job.error) throw new Error(job.error.detail);
  return job.result;
}

const reportInWords = ({ name, rows, replaced, skipped, bad_rows: [firstBad], files: [file] }) =>
  [
    `Imported ${counted(rows, "row")}${file.dim ? ` of ${counted(file.dim, "dimension")}` : ""} into ${name}.`,
    replaced && `They replaced ${counted(replaced, "point")}.`,
    skipped && `Skipped ${counted(skipped, "bad row")}. The first: ${firstBad}`,
    ...file.notes,
  ].filter(Boolean).join(" ");

function showProgress(stage, share) {
  bar.hidden = false;
  bar.value = share;
  byId("import-status").textContent = `${stage}… ${percent(Math.floor(100 * share) / 100)}`;
}
