/** The lies that can pass, each by the start of its line in docs/security.md. */
export const EXCEPTIONS = {
  late: "A change that is logged late",
  erased: "Deleting a name erases its records",
  firstCheck: "A first check with no journal",
  twoLogs:
    "Without a witness that is independent of the operator, two clients can be shown two logs",
  earlierHolder: "Earlier holders of a name cannot be checked",
};
