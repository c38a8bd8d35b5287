// The parts of a flow's page that are words and figures.

import { html } from './dom.js'
import { alarmValue, count, duration, elapsed, flowKey, millis, percent, plural, sentence, time, unknown, where } from './format.js'
import { known, median, total } from './history.js'
import { badge, flowAddress } from './parts.js'
import { explain } from './statuses.js'

/** How the flow is doing now, in a sentence or two. @param {Flow} flow @param {number} now */
export function verdict(flow, now) {
  const at = millis(flow.since_ns ?? 0)
  const since = `since ${time(at)} (${elapsed(now - at)})`
  if (flow.state === 'idle') return `No result ${since}. A flow has results only while it has packets.`
  const parts = (flow.alarms ?? []).map(a => `${a.condition === 'silence' ? 'The far end fell silent' : `Its ${a.condition} went over the SLA of ${alarmValue(a, a.threshold)}`} at ${time(millis(a.time_ns))}. `)
  if (flow.last.status !== 'ok') parts.push(`${flow.state === 'untrusted' ? `Untrusted ${since}` : 'The last period is untrusted'}. ${sentence(flow.last.reason ?? flow.last.status)}`)
  if (!flow.recent_lost) return parts.length ? parts : flow.recent_sent ? 'No loss in the last 10 periods.' : 'No packets were counted in the last 10 periods.'
  const loss = `Losing ${percent(flow.recent_loss_ratio)} of its packets${flow.fault ? ` ${where(flow.fault)}` : ''}${flow.state === 'loss' ? `, ${since}` : ''}. `
  return [html('strong', { class: 'bad' }, loss), parts]
}

/** @param {Sample[]} samples @param {boolean} rolledUp */
export function tiles(samples, rolledUp) {
  /** @param {string} label @param {string} value @param {string} detail @param {string} [kind] */
  const tile = (label, value, detail, kind) =>
    html('div', { class: 'card tile' }, html('h2', {}, label), html('p', { class: `value ${kind ?? ''}` }, value), html('p', { class: 'quiet' }, detail))
  const [sent, lost, duplicated] = [total(samples, 'sent'), total(samples, 'lost'), total(samples, 'duplicated')]
  const [periods, untrusted] = [total(samples, 'periods'), total(samples, 'untrusted')]
  const unmarked = total(samples, 'unmarked')
  const bound = known(samples.map(s => s.bound)).at(-1)
  const most = known(samples.map(s => s.most ?? s.delay)).at(-1)
  const jitter = known(samples.map(s => s.jitter)).at(-1)
  const middle = rolledUp ? 'Typical' : 'Median'
  return [
    tile('Loss in this span', sent ? percent(lost / sent) : unknown,
      sent ? `${count(lost)} of ${plural(sent, 'packet')}${duplicated ? `, ${count(duplicated)} duplicated` : ''}` : 'no trusted count', lost ? 'bad' : ''),
    tile(`${middle} delay`, duration(median(samples.map(s => s.delay))),
      most === undefined ? 'no trusted delay' : `at most ${duration(most)}${bound ? `, clock error ± ${duration(bound, 2)}` : ''}`),
    tile(`${middle} jitter`, duration(median(samples.map(s => s.jitter))), jitter === undefined ? 'no trusted jitter' : `${rolledUp ? 'worst mean' : 'at most'} ${duration(jitter)}`),
    tile('Trusted periods', periods ? `${count(periods - untrusted)} of ${count(periods)}` : unknown,
      untrusted ? `${count(untrusted)} left out of these figures` : 'none left out', untrusted ? 'doubtful' : ''),
    unmarked > 0 && tile('Unmeasured', percent(unmarked / (sent + unmarked)), `${count(unmarked)} of ${plural(sent + unmarked, 'packet')} went unmarked`, 'doubtful'),
  ]
}

/** @param {Sample[]} samples */
export function legend(samples) {
  /** @param {string} kind @param {string} label @param {(s: Sample) => unknown} needed */
  const key = (kind, label, needed) => samples.some(needed) && html('span', { class: `key ${kind}` }, label)
  return [
    key('lost', 'lost', s => s.lost), key('duplicated', 'duplicated', s => s.duplicated), key('error', 'clock error', s => s.bound),
    key('spread', 'least to greatest delay', s => s.least !== undefined), key('doubt', 'untrusted', s => s.untrusted),
  ]
}

/** One explanation for each status among the samples. @param {Sample[]} samples */
export function doubts(samples) {
  const statuses = [...new Set(samples.flatMap(s => s.status ?? []))]
  return statuses.map(status => {
    const those = samples.filter(s => s.status === status)
    const last = those[those.length - 1]
    return html('div', { class: 'doubt', 'data-key': status }, badge('untrusted', status),
      html('div', {},
        html('p', {}, html('strong', {}, plural(total(those, 'untrusted'), 'period')), ` between ${time(those[0].start)} and ${time(last.end)}. `,
          last.result?.reason && sentence(last.result.reason)),
        html('p', { class: 'quiet' }, explain(status))))
  })
}

/** Every figure that a trusted result has. @param {Result} r */
export function facts(r) {
  if (r.status !== 'ok') return html('p', { class: 'note' }, `Untrusted: ${r.status}. `, r.reason && `${sentence(r.reason)} `, explain(r.status))
  const spread = r.delay_spread
  /** @type {[string, number | undefined, (n: number) => string][]} */
  const figures = [
    ['Sent', r.sent, count], ['Received', r.received, count], ['Lost', r.lost, count], ['Lost octets', r.lost_octets, count],
    ['Unmarked', r.unmarked, count], ['Unmeasured', r.unmeasured_share, percent],
    ['Delay', r.delay_ns, duration], ['Clock error', r.error_bound_ns, n => `± ${duration(n)}`],
    [r.mean_approximate ? 'Mean delay, roughly' : 'Mean delay', r.mean_delay_ns, duration], ['First packet’s delay', r.first_delay_ns, duration],
    ['Least delay', spread?.min_ns, duration], ['90th percentile', spread?.p90_ns, duration], ['Greatest delay', spread?.max_ns, duration],
    ['Jitter', r.jitter_ns, duration], ['Two-way delay', r.two_way_delay_ns, duration], ['Reordered', r.reordered, count], ['Duplicates', r.duplicates, count],
  ]
  /** @param {string} label @param {Child} value */
  const fact = (label, value) => html('div', {}, html('dt', {}, label), html('dd', {}, value))
  return html('dl', { class: 'facts' },
    figures.map(([label, value, format]) => value !== undefined && fact(label, format(value))),
    r.reverse && fact('Reverse flow', html('a', { href: flowAddress(r.reverse) }, `#${flowKey(r.reverse)}`)))
}
