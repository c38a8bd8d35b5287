// Fetches a flow's history as samples: results for a short span, and roll-ups for a long one.

import { get } from './api.js'
import { millis } from './format.js'

export const minute = 60e3
export const hour = 60 * minute

/** @param {Result} result @returns {Sample} */
export function ofResult(result) {
  const length = result.period_ns / 1e6
  const start = Math.round(result.period * length)
  const base = { start, end: start + length, periods: 1, result }
  if (result.status !== 'ok') return { ...base, untrusted: 1, status: result.status, unmarked: result.status === 'unmarked' ? result.unmarked : undefined }
  const { sent, lost } = result
  return {
    ...base, untrusted: 0, unmarked: result.unmarked, delay: result.delay_ns, bound: result.error_bound_ns, jitter: result.jitter_ns,
    least: result.delay_spread?.min_ns, most: result.delay_spread?.max_ns,
    ...(sent !== undefined && lost !== undefined && { sent, lost: Math.max(lost, 0), duplicated: Math.max(-lost, 0) }),
  }
}

/** @param {Rollup} rollup @param {number} step @returns {Sample} */
const ofRollup = ({ start_ns, periods, untrusted, untrusted_status, sent, lost, duplicated, unmarked, delay, jitter, error_bound_ns }, step) => ({
  start: millis(start_ns), end: millis(start_ns) + step, periods, untrusted, status: untrusted_status, sent, lost, duplicated, unmarked,
  delay: delay?.mean_ns, least: delay?.min_ns, most: delay?.max_ns, bound: error_bound_ns, jitter: jitter?.mean_ns,
})

/** @param {Span} span */
export const spanQuery = ({ from, to }) => ({ from: Math.max(0, from) / 1000, to: to / 1000 })

/** @param {Sample[]} samples @param {'sent' | 'lost' | 'duplicated' | 'unmarked' | 'periods' | 'untrusted'} field */
export const total = (samples, field) => samples.reduce((sum, s) => sum + (s[field] ?? 0), 0)

/** @param {(number | undefined)[]} values */
export const known = values => values.filter(v => v !== undefined).sort((a, b) => a - b)

/** @param {(number | undefined)[]} values @returns {number | undefined} */
export function median(values) {
  const sorted = known(values)
  return sorted[sorted.length >> 1]
}

/** Returns a function that gives the samples of a span, and their step: 0 for results. @param {Query} series */
export function historyOf(series) {
  /** @type {{span: Span, samples: Sample[], whole: number} | undefined} */
  let held

  /** @param {Span} span @param {number} period @param {AbortSignal} signal */
  async function results(span, period, signal) {
    // While the span slides on, only its newest part is fetched again. A result that was
    // decided very late appears with the next whole fetch.
    const old = held && span.from >= held.span.from && span.from < held.span.to && Date.now() - held.whole < minute ? held : undefined
    const from = Math.floor(Math.max(span.from - period, old ? Math.min(old.span.to, span.to) - 3 * period - 15e3 : 0))
    const answer = await get('results', { ...series, ...spanQuery({ from, to: span.to }), limit: 10000 }, signal)
    const samples = [...old?.samples.filter(s => s.start < from) ?? [], ...answer.results.map(ofResult)].filter(s => s.end > span.from)
    held = { span, samples, whole: old?.whole ?? Date.now() }
    return samples
  }

  /** @param {Span} span @param {number} period @param {AbortSignal} signal */
  return async (span, period, signal) => {
    const length = span.to - span.from
    if (length <= Math.max(15 * minute, 1000 * period) && length < 10000 * period) return { step: 0, samples: await results(span, period, signal) }
    /** @param {number} step */
    const rollups = async step => {
      const answer = await get('rollups', { ...series, ...spanQuery(span), step: step === hour ? '1h' : '1m' }, signal)
      return { step, samples: answer.rollups.map(r => ofRollup(r, step)) }
    }
    // Minutes expire with the results, long before hours do.
    const fine = length <= 25 * hour && period <= minute ? await rollups(minute) : undefined
    return fine?.samples.length ? fine : rollups(hour)
  }
}
