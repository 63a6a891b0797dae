// ESLint's recommended rules, for the status page, the functions that engines run, and the test scripts.
import js from "@eslint/js";
import globals from "globals";

export default [
  js.configs.recommended,
  { languageOptions: { globals: { ...globals.browser, ...globals.node } } },
  { files: ["**/scripts/*.js"], languageOptions: { sourceType: "script" } },
  { files: ["**/waiver/*.js"], languageOptions: { sourceType: "script", ecmaVersion: 5 } },
];
