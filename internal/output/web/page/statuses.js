/** Why a period with each status cannot be trusted, and what to do. @type {Record<string, string>} */
const explanations = {
  'unsynchronised': 'A node’s clock is not synchronised, so it may count packets in the wrong period. Check ptp4l or chrony on that node, or the clock itself if it is set as trusted.',
  'clock-step': 'A node’s clock jumped during the period. This passes by itself; if it recurs, let the clock slew instead.',
  'period-mismatch': 'The nodes disagree about the length of this flow’s period. Give them the same one.',
  'id-collision': 'Two flows share this ID, or two agents share one node.id, so their counts are mixed up. Give each its own; altmark check compares the nodes’ files.',
  'link-down': 'The source could not send this flow’s packets, because its link or next hop is down. They are lost before they can be counted, so expect an outage. Check that link.',
  'path-blocked': 'The path drops packets that have the header, so the source lets this flow go on unmarked and unmeasured. The reason says what would pass.',
  'unmarked': 'The source could mark none of this flow’s packets, so they went on unmeasured. Often they are too large for the link or tunnel once marked. altmark status on that node counts the reasons.',
  'incomplete': 'A node’s report is missing, whole or in part. Check that its agent runs, and can reach this collector.',
  'partial': 'A node may not have counted every packet of the period. This is normal just after an agent starts or stops; if it lasts, the reason names the cause.',
  'own-drops': 'An agent dropped packets itself, so loss cannot be blamed on the network. Give it more queues or frames.',
  'late': 'Packets arrived after their period was read. Raise read_delay, or leave it at half the period.',
  'guard-band': 'Delay and clock error come close to half a period, so packets may be counted in the wrong one. Use a longer period.',
  'unreached': 'No end node has counted this flow. Check the route, that an agent runs where the flow leaves the domain, and that no router drops the option.',
  'surplus': 'More packets arrived than the known sources sent. Either the network duplicates them, or a source is not heard. Check that every source reports, and set reorder = true to count duplicates.',
}

/** @param {string} status */
export const explain = status => explanations[status] ?? 'The collector could not vouch for these figures.'
