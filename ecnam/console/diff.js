// The difference between two lists of lines, by their longest common subsequence.

const MAX_CELLS = 4_000_000; // Beyond it, all lines between the first and last change count as changed.

/** Return [{ kind, text }], where the kind is same, removed or added. */
export function diffLines(before, after) {
  const [head, tail] = commonEnds(before, after);
  const [old, now] = [before, after].map((lines) => lines.slice(head, lines.length - tail));
  const middle =
    old.length * now.length > MAX_CELLS ? [...as("removed", old), ...as("added", now)] : align(old, now);
  return [...as("same", before.slice(0, head)), ...middle, ...as("same", before.slice(before.length - tail))];
}

/**
 * Put each removed line right before the added line of the same key that replaces it, and give
 * both the `other`'s text. Removed lines keep their order, and so do added ones.
 */
export function pairUp(lines, keyOf) {
  const paired = [];
  let removed = [];
  for (const line of lines) {
    if (line.kind === "removed") {
      removed.push(line);
      continue;
    }
    const isReplaced = (old) => line.kind === "added" && keyOf(old.text) === keyOf(line.text);
    const at = removed.findIndex(isReplaced);
    if (at >= 0) {
      const old = removed[at];
      paired.push(...removed.slice(0, at), { ...old, other: line.text }, { ...line, other: old.text });
      removed = removed.slice(at + 1);
    } else if (line.kind === "added") paired.push(line);
    else paired.push(...removed.splice(0), line);
  }
  return [...paired, ...removed];
}

/** Return how many items two sequences share at their start, and how many more at their end. */
export function commonEnds(a, b) {
  const most = Math.min(a.length, b.length);
  let [head, tail] = [0, 0];
  while (head < most && a[head] === b[head]) head++;
  while (head + tail < most && a.at(-1 - tail) === b.at(-1 - tail)) tail++;
  return [head, tail];
}

const as = (kind, lines) => lines.map((text) => ({ kind, text }));

function align(old, now) {
  // shared[i][j]: how many lines old[i..] and now[j..] have in common.
  const shared = Array.from({ length: old.length + 1 }, () => new Uint16Array(now.length + 1));
  for (let i = old.length - 1; i >= 0; i--) {
    for (let j = now.length - 1; j >= 0; j--) {
      shared[i][j] =
        old[i] === now[j] ? shared[i + 1][j + 1] + 1 : Math.max(shared[i + 1][j], shared[i][j + 1]);
    }
  }
  const lines = [];
  let [i, j] = [0, 0];
  while (i < old.length && j < now.length) {
    if (old[i] === now[j]) {
      lines.push({ kind: "same", text: old[i++] });
      j++;
    } else if (shared[i + 1][j] >= shared[i][j + 1]) lines.push({ kind: "removed", text: old[i++] });
    else lines.push({ kind: "added", text: now[j++] });
  }
  return [...lines, ...as("removed", old.slice(i)), ...as("added", now.slice(j))];
}
