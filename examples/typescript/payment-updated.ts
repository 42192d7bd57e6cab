// Tell Duebook that a customer has a new card: npx tsx payment-updated.ts SUBSCRIPTION TOKEN
// It needs only Temporal's own client.
import { Client, Connection, WithStartWorkflowOperation, WorkflowUpdateFailedError } from "@temporalio/client";

interface Answer {
  outcome: "done" | "pending";
  state: { status: string; amount_due: string };
}

const [subscription, token] = process.argv.slice(2);
const connection = await Connection.connect({ address: process.env.TEMPORAL_ADDRESS ?? "127.0.0.1:7233" });
const client = new Client({ connection, namespace: process.env.TEMPORAL_NAMESPACE });

try {
  const answer: Answer = await client.workflow.executeUpdateWithStart("payment_updated", {
    // With a key, running this twice does it once.
    args: [{ method: { id: "new-card", token }, key: `card-${token}` }],
    // With a start, a subscription that has ended or never existed still answers, with a refusal.
    startWorkflowOperation: new WithStartWorkflowOperation("Subscription", {
      workflowId: `subscription/${subscription}`,
      taskQueue: "duebook",
      workflowIdConflictPolicy: "USE_EXISTING",
    }),
  });
  console.log(JSON.stringify(answer));
} catch (error) {
  if (!(error instanceof WorkflowUpdateFailedError)) throw error;
  console.error(error.cause?.message);
  process.exitCode = 1;
} finally {
  await connection.close();
}
