package terminal

import (
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"golang.org/x/term"
)

// quietPeriod keeps a wait that is over at once from showing at all.
const quietPeriod = 300 * time.Millisecond

// Progress tells what a command is waiting for. On a terminal it redraws one
// line; elsewhere it writes a line whenever the news changes. Write errors
// are dropped, since they are no reason to stop waiting.
type Progress struct {
	out   io.Writer
	width int // of the terminal, or 0 if out is not one
	start time.Time
	shown string
}

// NewProgress starts the clock of a progress line on out.
func NewProgress(out io.Writer) *Progress {
	p := &Progress{out: out, start: time.Now()}
	if file, ok := out.(*os.File); ok {
		if width, _, err := term.GetSize(int(file.Fd())); err == nil {
			p.width = width
		}
	}
	return p
}

// Show reports the present state.
func (p *Progress) Show(state string) {
	elapsed := time.Since(p.start)
	if elapsed < quietPeriod {
		return
	}
	if p.width == 0 {
		if state != p.shown {
			_ = Linef(p.out, "%s", state)
		}
		p.shown = state
		return
	}
	// A line that wraps could not be redrawn.
	line := []rune(Escape(fmt.Sprintf("[%s] %s", elapsed.Truncate(time.Second), state)))
	p.Clear()
	p.shown = string(line[:min(len(line), p.width-1)])
	_, _ = fmt.Fprint(p.out, p.shown)
}

// Clear removes the line from a terminal.
func (p *Progress) Clear() {
	if p.width > 0 && p.shown != "" {
		_, _ = fmt.Fprintf(p.out, "\r%s\r", strings.Repeat(" ", len([]rune(p.shown))))
		p.shown = ""
	}
}
