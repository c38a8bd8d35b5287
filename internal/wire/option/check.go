package option

// An echo that checks a path has CheckMagic at CheckMagicAt in its ICMPv6 message, and so has its answer. Neither is ever marked.
const (
	CheckMagic   = "altmark?"
	CheckMagicAt = 8
)

// typeIgnored is an experimental type that every node skips (RFC 4727), and that no mark has.
const typeIgnored = 0x3E

// CheckHeader returns an options header of a size, for such an echo. The kernel fills in its Next Header.
func CheckHeader(size int) []byte {
	b := make([]byte, size)
	b[1], b[2], b[3] = uint8(size/8-1), typeIgnored, uint8(size-4)
	return b
}

func isCheck(message []byte) bool {
	const end = CheckMagicAt + len(CheckMagic)
	return len(message) >= end && string(message[CheckMagicAt:end]) == CheckMagic
}
