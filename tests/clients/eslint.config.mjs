// ESLint's recommended rules, for the status page and the test scripts.
import js from "@eslint/js";
import globals from "globals";

export default [js.configs.recommended, { languageOptions: { globals: { ...globals.browser, ...globals.node } } }];
