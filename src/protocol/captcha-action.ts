/** The page has Turnstile write this into its tokens, which tells them from other forms' tokens. */
export const CAPTCHA_ACTION = "provision";
