// Each script hands the line up to the cursor to `densys completion SHELL --line`. The answer is
// "files", or "words" and then a candidate on each line. No shell evaluates any of it.

export const SCRIPTS = {
  bash: `_densys() {
  local kind word
  COMPREPLY=()
  {
    read -r kind
    while IFS= read -r word; do COMPREPLY+=("$word"); done
  } < <(densys completion bash --line="\${COMP_LINE:0:COMP_POINT}" --word="$2" 2>/dev/null)
  if [[ $kind == files ]]; then compopt -o default 2>/dev/null; fi
  return 0
}
complete -F _densys densys`,

  zsh: `#compdef densys
_densys() {
  local -a answer
  local line="\${words[1,CURRENT-1]} $QIPREFIX$PREFIX"
  answer=("\${(@f)$(densys completion zsh --line="$line" 2>/dev/null)}")
  if [[ $answer[1] == files ]]; then
    compset -P '--*='
    _files
  else
    compadd -M 'm:{[:lower:][:upper:]}={[:upper:][:lower:]}' -- "\${(@)answer[2,-1]}"
  fi
}
if [[ $funcstack[1] == _densys ]]; then _densys "$@"; else compdef _densys densys; fi`,

  fish: `function __densys_complete
  set -l line (commandline -cp | string join ' ')
  set -l answer (densys completion fish --line="$line" 2>/dev/null)
  if test "$answer[1]" = files
    __fish_complete_path (commandline -ct)
  else if set -q answer[2]
    printf '%s\\n' $answer[2..-1]
  end
end
complete -c densys -f -a '(__densys_complete)'`,
};

export type Shell = keyof typeof SCRIPTS;
