// Checks a densys log with Go's own note and tlog packages. It reads a job as JSON on stdin.
package main

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"
)

type job struct {
	Key, Tiles, Earlier, Checkpoint string
	Entry                           []byte
	Inclusion                       tlog.RecordProof
	Consistency                     tlog.TreeProof
}

type tiles string

func (tiles) Height() int                     { return 8 }
func (tiles) SaveTiles([]tlog.Tile, [][]byte) {}

func (prefix tiles) ReadTiles(wanted []tlog.Tile) (all [][]byte, _ error) {
	for _, tile := range wanted {
		// Go's paths also name the height.
		response := must(http.Get(string(prefix) + strings.Replace(tile.Path(), "tile/8/", "tile/", 1)))
		all = append(all, must(io.ReadAll(response.Body)))
	}
	return all, nil
}

func open(key, signed string) (tree tlog.Tree) {
	opened := must(note.Open([]byte(signed), note.VerifierList(must(note.NewVerifier(key)))))
	lines := strings.Split(opened.Text, "\n")
	must(fmt.Sscan(lines[1], &tree.N))
	tree.Hash = must(tlog.ParseHash(lines[2]))
	return tree
}

func main() {
	var j job
	check(json.NewDecoder(os.Stdin).Decode(&j))
	earlier, tree := open(j.Key, j.Earlier), open(j.Key, j.Checkpoint)
	check(tlog.CheckRecord(j.Inclusion, tree.N, tree.Hash, tree.N-1, tlog.RecordHash(j.Entry)))
	check(tlog.CheckTree(j.Consistency, tree.N, tree.Hash, earlier.N, earlier.Hash))
	fromTiles := must(tlog.ProveTree(tree.N, earlier.N, tlog.TileHashReader(tree, tiles(j.Tiles))))
	check(tlog.CheckTree(fromTiles, tree.N, tree.Hash, earlier.N, earlier.Hash))
	fmt.Println("accepted", earlier.N, tree.N)
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}
