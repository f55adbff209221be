// Just enough SIP to write an INVITE for a dry run, and to read whom one is from.

const DIGITS = /^\+?[\d\s()./\-\u2010-\u2015]*\d[\s)]*$/;
const URI = /^(?:tel|sips?):[^\s<>"]+$/i;

function uriOf(text, role) {
  if (DIGITS.test(text)) return `tel:${text.replace(/[^+\d]/g, "")}`;
  if (URI.test(text)) return text;
  throw new Error(`The ${role} is neither a telephone number nor a tel: or sip: URI.`);
}

/** The Route entries are the server's and then the S-CSCF's, so any callee can be routed. */
export function writeInvite({ number, callee, verstat, privacy, name }) {
  const [from, to] = [uriOf(number, "caller"), uriOf(callee, "callee")];
  const claimed = name ? `"${name}" ` : "";
  const lines = [
    `INVITE ${to} SIP/2.0`,
    "Via: SIP/2.0/UDP 127.0.0.1:5070;branch=z9hG4bK74bf9",
    "Max-Forwards: 70",
    "Route: <sip:127.0.0.1:5060;lr>",
    "Route: <sip:127.0.0.1:5070;lr>",
    `From: ${claimed}<${from}>;tag=9fxced76sl`,
    `To: <${to}>`,
    "Call-ID: 3848276298220188511",
    "CSeq: 1 INVITE",
    "Contact: <sip:127.0.0.1:5070>",
    `P-Asserted-Identity: ${claimed}<${from}${verstat ? `;verstat=${verstat}` : ""}>`,
    privacy && `Privacy: ${privacy}`,
    "Content-Length: 0",
  ];
  return `${lines.filter(Boolean).join("\n")}\n`;
}

/** Return the name and the user in the From of a message that `writeInvite` began. */
export function readFrom(message) {
  const [, name, user] = /^From: *(?:"(.*)" *)?<\w+:([^@;>]*)/m.exec(message) ?? [];
  return { name, user: user === "anonymous" ? "" : user };
}

export const linesOf = (message) => message.trim().split(/\r\n|\r|\n/).map((line) => line.trimEnd());
