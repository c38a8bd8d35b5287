// The list of flows, worst first.

import { csvLink, get } from './api.js'
import { html, svg, update } from './dom.js'
import { alarmValue, count, duration, elapsed, flowName, millis, percent, plural, segment, time, unknown, where } from './format.js'
import { action, address, badge, cell, code, empty, figure, flowAddress, flowLink, heading, intro, noAgents, quiet, stateNames, table } from './parts.js'

const pageSize = 50
const states = ['alarm', 'loss', 'untrusted', 'ok', 'idle']

/** @type {Record<string, string>} */
const marks = { '-': 'none', '?': 'doubt', 0: 'clean', 1: 'loss1', 2: 'loss2', 3: 'loss3', 4: 'loss4' }

/** Loss is told by height as well as by colour. @param {Flow} flow */
function strip({ timeline, state }) {
  /** @type {Record<string, string>} */
  const paths = {}
  for (const [i, mark] of [...timeline].entries()) {
    const height = mark === '-' ? 2 : mark === '?' ? 11 : 5 + 3.75 * Number(mark)
    paths[mark] = `${paths[mark] ?? ''}M${i * 3} 20h2v${-height}h-2z`
  }
  const label = `${plural(timeline.replace(/[^1-4]/g, '').length, 'period')} with loss, ${timeline.replace(/[^?]/g, '').length} untrusted`
  return svg('svg', { class: `strip ${state}`, width: 180, height: 20, role: 'img' }, svg('title', {}, label),
    Object.entries(paths).map(([mark, d]) => svg('path', { class: marks[mark], d })))
}

/** @param {Flow} flow */
function trouble(flow) {
  const parts = (flow.alarms ?? []).map(a => html('span', {}, a.condition === 'silence' ? 'silence' : `${a.condition} over ${alarmValue(a, a.threshold)}`))
  if (flow.state === 'idle') return quiet('no recent result')
  if (flow.fault) parts.unshift(html('span', { class: 'link', title: `Most loss is ${where(flow.fault)}` }, segment(flow.fault)))
  else if (flow.recent_lost) parts.unshift(quiet('not located'))
  if (flow.last.status !== 'ok') parts.push(html('span', { class: 'doubtful', title: flow.last.reason }, flow.last.status))
  else if ((flow.last.lost ?? 0) < 0) parts.push(html('span', { class: 'doubtful' }, 'duplicates'))
  if (flow.last.status === 'ok' && flow.last.unmarked) parts.push(html('span', { class: 'doubtful' }, `${percent(flow.last.unmeasured_share)} unmeasured`))
  return html('span', { class: 'trouble' }, parts)
}

/** @param {Flow} flow @param {number} now */
function row(flow, now) {
  const live = flow.state !== 'idle'
  /** @type {Figures} */
  const last = live && flow.last.status === 'ok' ? flow.last : {}
  const since = flow.since_ns && millis(flow.since_ns)
  return html('tr', { 'data-key': flowAddress(flow) },
    cell(badge(flow.state)),
    cell(html('div', { class: 'flow' }, flowLink(flow))),
    cell(strip(flow)),
    figure(live && flow.recent_sent
      ? html('span', { class: flow.recent_lost ? 'bad' : 'quiet', title: `${count(flow.recent_lost)} of ${plural(flow.recent_sent, 'packet')}` }, percent(flow.recent_loss_ratio))
      : quiet(unknown)),
    cell(trouble(flow)),
    cell(since ? [time(since), ' ', quiet(elapsed(now - since))] : ''),
    figure(duration(last.delay_ns), last.delay_ns !== undefined && last.error_bound_ns ? quiet(` ± ${duration(last.error_bound_ns, 2)}`) : ''),
    figure(duration(last.jitter_ns)))
}

/** @param {Answers['flows']} answer @param {number} all @param {boolean} worstOnTop */
function summary({ states: n, flows }, all, worstOnTop) {
  const hurting = n.alarm + n.loss
  const doubts = n.untrusted ? ` The figures of ${plural(n.untrusted, 'flow')} cannot be trusted.` : ''
  if (!hurting) return n.ok ? `${plural(n.ok, 'flow')} without loss.${doubts}` : doubts || 'No flow has a recent result.'
  const worst = flows[0]
  return [
    html('strong', { class: 'bad' }, `${count(hurting)} of ${plural(all, 'flow')} ${hurting === 1 ? 'is' : 'are'} hurting.`),
    worstOnTop && worst && [' Worst: ', html('bdi', {}, flowName(worst)), worst.fault && `, ${where(worst.fault)}`, `, since ${time(millis(worst.since_ns ?? 0))}.`],
    doubts,
  ]
}

/** @param {number} agents */
const noFlows = agents => empty(
  'No flow has been measured yet',
  `${plural(agents, 'agent')} reported, but no marked traffic. Describe a flow on the node where it enters the domain:`,
  html('pre', {}, '[[flow]]\nname = "voice"\ndst = "2001:db8:2::/64"'),
  ['Its first result comes a few periods after its first packet. ', code('altmark status'), ' on that node shows whether packets are marked.'],
)

/** @returns {View} */
export function flowsView() {
  const top = html('div')
  const search = html('input', { type: 'search', placeholder: 'Search by name or ID', 'aria-label': 'Search flows', spellcheck: 'false' })
  const filters = html('div', { class: 'filters' })
  const bar = html('div', { class: 'bar', hidden: true }, search, filters)
  const list = html('div')
  /** @type {Query} */
  let shown = {}
  search.addEventListener('input', () => location.replace(address('', { ...shown, search: search.value })))

  /** @param {string} label @param {string} sort @param {Attributes} attributes */
  const sortable = (label, sort, attributes = {}) => heading(html('a', { href: address('', { ...shown, sort }) }, label),
    { ...attributes, 'aria-sort': (shown.sort ?? '') === sort && (sort === 'name' ? 'ascending' : 'descending') })

  /** @param {string} label @param {string} state @param {number} n */
  const filter = (label, state, n) => html('a', { class: n ? state : 'none', href: address('', { ...shown, state }), 'aria-current': shown.state === state && 'true' },
    label, html('b', {}, count(n)))

  return {
    element: html('div', {}, top, bar, list),
    async refresh(query, signal) {
      shown = { search: query.get('search') ?? '', state: query.get('state') ?? '', sort: query.get('sort') ?? '' }
      if (document.activeElement !== search) search.value = String(shown.search)
      const page = Math.max(1, Math.floor(Number(query.get('page'))) || 1)
      const asked = { ...shown, search: String(shown.search).trim() }
      const offset = (page - 1) * pageSize
      const answer = await get('flows', { ...asked, offset, limit: pageSize }, signal)
      const all = states.reduce((sum, state) => sum + answer.states[state], 0)
      bar.hidden = !all && !shown.search
      update(top, intro('Flows', all ? summary(answer, all, !shown.state && !shown.sort && page === 1) : 'Loss, delay and jitter of real traffic, worst first.'))
      if (bar.hidden) {
        const { agents } = await get('agents', {}, signal)
        return update(list, agents.length ? noFlows(agents.length) : noAgents())
      }
      update(filters, html('div', { class: 'group' }, filter('All', '', all), states.map(s => filter(stateNames[s], s, answer.states[s]))), csvLink('flows.csv', asked))
      if (!answer.flows.length) {
        return update(list, empty('No flow matches', html('a', { href: '#/' }, 'Show all flows')))
      }
      const last = offset + answer.flows.length
      update(list,
        table([
          sortable('State', ''), sortable('Flow', 'name'), heading('Last 60 periods'),
          heading('Loss', { class: 'figure', title: 'Over the trusted results of the last 10 periods' }), heading('Where'), heading('Since'),
          sortable('Delay', 'delay', { class: 'figure' }), sortable('Jitter', 'jitter', { class: 'figure' }),
        ], answer.flows.map(flow => row(flow, millis(answer.now_ns))), 'flows'),
        answer.total > pageSize && html('div', { class: 'pager' }, quiet(`${count(offset + 1)}–${count(last)} of ${count(answer.total)}`),
          action('Previous', page > 1 && address('', { ...shown, page: page - 1 })),
          action('Next', last < answer.total && address('', { ...shown, page: page + 1 }))))
    },
  }
}
