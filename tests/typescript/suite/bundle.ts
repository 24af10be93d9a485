// Bundles the workflows once, so that each test's worker starts quickly.

import { writeFile } from "node:fs/promises";

import { bundleWorkflowCode } from "@temporalio/worker";

const workflowsPath = require.resolve("./workflows");
void bundleWorkflowCode({
  workflowsPath,
  workflowInterceptorModules: [workflowsPath],
  payloadConverterPath: require.resolve("./converter"),
}).then(({ code }) => writeFile(`${__dirname}/workflows.bundle.js`, code));
