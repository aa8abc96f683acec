# shellcheck shell=bash
# Bash completion for vershm(1). Commands and options are read from the command's own help, and
# keys from the store. It needs nothing from the bash-completion package.

# _vershm_offer PREFIX: offers the lines of standard input that begin with PREFIX.
_vershm_offer() {
    local line
    while IFS= read -r line; do
        [[ $line != "$1"* ]] || COMPREPLY+=("$line")
    done
}

# _vershm_commands PROGRAM
_vershm_commands() {
    "$1" --help 2>/dev/null | sed -n '/^Commands:/,/^$/s/^  \([a-z]*\) .*/\1/p'
}

# _vershm_expand NAME: expands a leading ~/ or $VARIABLE in that variable's value. It runs nothing.
_vershm_expand() {
    local -n text=$1
    if [[ $text == \~/* ]]; then
        text=$HOME${text:1}
    elif [[ $text =~ ^\$\{?([A-Za-z_][A-Za-z0-9_]*)\}?(.*) ]]; then
        text=${!BASH_REMATCH[1]-}${BASH_REMATCH[2]}
    fi
}

# _vershm_keys PROGRAM STORE PREFIX
_vershm_keys() {
    local store=${2//[\"\']/} prefix=$3 quote='' key
    _vershm_expand store
    if [[ $prefix == [\"\']* ]]; then
        quote=${prefix:0:1}
        prefix=${prefix:1}
    fi
    # Outside quotes, readline replaces only what follows the last colon or equals sign.
    local kept=${prefix%"${prefix##*[:=]}"}
    while IFS=$'\t' read -r key _; do
        printf -v key %b "$key"
        if [[ -z $quote ]]; then
            printf -v key %q "${key#"$kept"}"
        elif [[ $key == *[\"\'\$\`\\![:cntrl:]]* ]]; then
            continue
        fi
        [[ $key == "''" ]] || COMPREPLY+=("$key")
    done < <("$1" ls -- "$store" "$prefix" 2>/dev/null)
}

_vershm_files() {
    compopt -o default 2>/dev/null
    return 0
}

_vershm() {
    COMPREPLY=()
    # COMP_WORDS is split at colons, which keys often hold. The dot stands in for the cursor.
    local words
    # shellcheck disable=SC2162 # A backslash is to quote here, as it does on the command line.
    IFS=$' \t\n' read -a words <<<"${COMP_LINE:0:COMP_POINT}."
    local program=${words[0]} command=${words[1]-} current=${words[-1]%.}
    _vershm_expand program
    if ((${#words[@]} == 2)) || [[ $command == help ]]; then
        _vershm_offer "$current" < <(_vershm_commands "$program" && printf '%s\n' --help --version)
        return
    fi

    local help word option='' dashes='' arguments=()
    help=$("$program" help "$command" 2>/dev/null) || return 0
    for word in "${words[@]:2:${#words[@]}-3}"; do
        if [[ -n $option ]]; then
            option=
        elif [[ -n $dashes || $word != --* ]]; then
            arguments+=("$word")
        elif [[ $word == -- ]]; then
            dashes=yes
        elif [[ $help == *$'\n  '"$word "[[:upper:]]* ]]; then
            option=$word
        fi
    done

    case $option in
    --key | --prefix | --from | --to) _vershm_keys "$program" "${arguments[0]-}" "$current" ;;
    --salvage | --socket | --token-file) _vershm_files ;;
    esac
    [[ -z $option ]] || return 0
    if [[ -z $dashes && $current == -* ]]; then
        _vershm_offer "$current" < <(sed -n 's/^  \(--[a-z0-9-]*\) .*/\1/p' <<<"$help")
        return
    fi
    case $command,${#arguments[@]} in
    demo,*) ;;
    put,1 | get,1 | del,1 | add,1 | touch,1 | wait,1 | ls,1 | dump,1 | take,1)
        _vershm_keys "$program" "${arguments[0]}" "$current"
        ;;
    lock,1 | take,2)
        [[ -z $dashes ]] || _vershm_offer "$current" < <(compgen -c -- "$current")
        _vershm_files
        ;;
    *,0 | lock,* | take,* | apply,1 | load,1 | backup,1 | restore,1) _vershm_files ;;
    esac
}

complete -F _vershm vershm
