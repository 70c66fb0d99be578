// Figures as people read them.

export const UNKNOWN = "–";

export function number(value) {
  if (value == null) return UNKNOWN;
  const size = Math.abs(value);
  return value.toFixed(size >= 10 || size < 0.005 ? 0 : size >= 1 ? 1 : 2);
}

export const percent = (share) => (share == null ? UNKNOWN : `${number(100 * share)}%`);

// In its two largest units, as in "2 min 55 s".
export function span(seconds) {
  const units = [["d", 86400], ["h", 3600], ["min", 60], ["s", 1]];
  const place = units.findIndex(([, length]) => seconds >= 2 * length || length === 1);
  const [[unit, length], [lesser, part] = []] = units.slice(place);
  const rest = Math.floor((seconds % length) / part);
  return `${Math.floor(seconds / length)} ${unit}${rest ? ` ${rest} ${lesser}` : ""}`;
}

export const sentence = (clause) => `${clause[0].toUpperCase()}${clause.slice(1).trim().replace(/\.$/, "")}.`;

export function size(bytes) {
  const [unit, scale] = [["TB", 1e12], ["GB", 1e9], ["MB", 1e6]].find(([, each]) => bytes >= each) ?? ["kB", 1e3];
  return `${Number((bytes / scale).toFixed(1))} ${unit}`;
}

const formatter = (parts) => new Intl.DateTimeFormat(undefined, { hourCycle: "h23", ...parts }).format;
export const day = formatter({ month: "short", day: "numeric" });
export const minute = formatter({ hour: "2-digit", minute: "2-digit" });
export const second = formatter({ hour: "2-digit", minute: "2-digit", second: "2-digit" });
