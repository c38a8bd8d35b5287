// The types that the page's JSDoc comments name. The first are those of openapi.json.

interface FlowKey { origin: number; flow_id: number }
interface Series extends FlowKey { flow?: string; receiver?: number }
interface Ends { from: number[]; to: number[] }

interface Figures {
  sent?: number; received?: number; lost?: number; lost_octets?: number
  delay_ns?: number; error_bound_ns?: number; first_delay_ns?: number; mean_delay_ns?: number
  mean_approximate?: boolean; jitter_ns?: number
  delay_spread?: { samples: number; min_ns: number; p50_ns: number; p90_ns: number; p99_ns: number; max_ns: number }
}

interface Result extends Series, Figures {
  period: number; period_ns: number; status: string; reason?: string
  unmarked?: number; unmeasured_share?: number
  reordered?: number; duplicates?: number; reverse?: FlowKey; two_way_delay_ns?: number
  segments?: (Ends & Figures)[]; ambiguous?: boolean
}

interface Alarm extends Series { condition: string; raised: boolean; time_ns: number; value: number; threshold: number }

interface Flow extends Series {
  state: string; since_ns?: number; recent_sent?: number; recent_lost?: number; recent_loss_ratio?: number
  fault?: Ends; alarms?: Alarm[]; timeline: string; last: Result
}

interface Durations { min_ns: number; mean_ns: number; max_ns: number }

interface Rollup {
  start_ns: number; periods: number; untrusted: number; untrusted_status?: string
  sent?: number; lost?: number; duplicated?: number; unmarked?: number; delay?: Durations; jitter?: Durations; error_bound_ns?: number
}

interface Agent {
  node: number; state: string; heard_ns: number; own_drops: number; clash: boolean
  clock: { source: string; synchronised: boolean; error_bound_ns?: number }
}

interface Answers {
  flows: { flows: Flow[]; total: number; states: Record<string, number>; now_ns: number }
  results: { results: Result[]; older?: string; newer?: string }
  rollups: { rollups: Rollup[]; step_ns: number }
  agents: { agents: Agent[]; now_ns: number }
  alarms: { alarms: Alarm[]; older?: string }
  access: { token_required: boolean; granted: boolean }
}

/** A result or a roll-up, as the charts draw it. Instants are in milliseconds, and durations in nanoseconds. */
interface Sample {
  start: number; end: number; periods: number; untrusted: number; status?: string
  sent?: number; lost?: number; duplicated?: number; unmarked?: number
  delay?: number; least?: number; most?: number; bound?: number; jitter?: number
  result?: Result
}

interface Span { from: number; to: number }
type Query = Record<string, string | number | undefined>
type Child = Node | string | number | false | null | undefined | Child[]
type Attributes = Record<string, string | number | boolean | undefined>

/** A page. `refresh` fetches and draws, and may return the milliseconds until it is worth calling again. */
interface View {
  element: Element
  refresh(query: URLSearchParams, signal: AbortSignal): Promise<number | void>
  key?(key: string): boolean
  resize?(): void
}
