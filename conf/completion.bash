# shellcheck shell=bash
# For nbdcached and nbdcachectl. Verbs and options come from --help, so they are never out of date.

_nbdcache_words() {
    local program=$1 current=$2 verbs='' verb='' word index place=()
    [[ $program != *ctl ]] || verbs=$("$program" --help | sed -n 's/^  \([a-z][a-z]*\) .*/\1/p')
    for ((index = 1; index < COMP_CWORD; index++)); do
        word=${COMP_WORDS[index]}
        case $word in
        --)
            # What follows is the command of a freeze, and then that command's own words.
            [[ $verb != freeze ]] || ((index + 1 < COMP_CWORD)) || compgen -c -- "$current"
            return
            ;;
        -c | --config | --cache | --run-dir) place+=("$word" "${COMP_WORDS[++index]}") ;;
        *) [[ -n $verb || $'\n'$verbs$'\n' != *$'\n'"$word"$'\n'* ]] || verb=$word ;;
        esac
    done
    if [[ $current == -* ]]; then
        "$program" ${verb:+"$verb"} --help | grep -o -e '--[a-z][a-z-]*' | sort -u
        [[ $verb != freeze ]] || echo --
    elif [[ -z $verb ]]; then
        echo "$verbs"
    elif "$program" "$verb" --help | grep -q '^usage:.*CLIENT'; then
        "$program" "${place[@]}" metrics 2>/dev/null |
            sed -n 's/^nbdcache_online{client="\(.*\)"}.*/\1/p'
    fi
}

_nbdcache() {
    COMPREPLY=()
    case $3 in
    -c | --config | --cache | --run-dir | -o | --output | --report | --warm) return ;;
    --frontend)
        mapfile -t COMPREPLY < <(compgen -W "nbdkit direct" -- "$2")
        return
        ;;
    esac
    mapfile -t COMPREPLY < <(compgen -W "$(_nbdcache_words "$1" "$2")" -- "$2")
}

complete -o default -F _nbdcache nbdcached nbdcachectl
