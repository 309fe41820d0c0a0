// The pages' rules and linter, from tests/browser. Run from the repository's root.
import rules from "../browser/eslint.config.js";

export default rules.map((rule) => (rule.files?.includes("tests/browser/*.js") ? { ...rule, files: ["tests/apps/*.js"] } : rule));
