"""Words that name nothing. A language's list applies only to texts in which its words are common."""
# ruff: noqa: RUF001, SIM905

FUNCTION_WORDS = {
    language: frozenset(words.split())
    for language, words in {
        "English": """a about again all also am an and any anything are as at be because been being but by can could
            did do does doing for from get gets getting give go going got had has have having he he's her here him his
            how how's i i'd i'll i'm i've if im in into is it it's its just know let let's like may me might mine must
            my need now of on one only or other our please s shall she should so some something such t tell than that
            that's the their them then there there's these they this those to too us very want wanted was we were what
            what's whats when when's where where's whether which while who who's whom why will with would you you're
            your yours""",
        "French": """à au aux avec ce ces cet cette comment d dans de des du elle en est et été être il ils je j'ai l la
            le les leur ma mais me mes mon ne nous on ou où par peut pour pourquoi qu que quel quelle qui sa se ses si
            son sont sur un une vos votre vous y""",
        "German": """als am an auch auf aus bei das dass dem den der des die diese dieser ein eine einem einen einer er
            es für habe haben hat ich im in ist kann mein meine meinen mich mir mit oder sich sie sind um und vom von
            war warum was wenn werden wie wir wird wurde zu zum zur""",
        "Spanish and Portuguese": """a al ao as com como cómo con da das de del do dos e é el em en es esta está este eu
            foi ha la las le lo los me meu mi minha mis na o os ou para pero por puede puedo que qué se ser si son su
            sus um uma un una y yo""",
        "Italian": """a al alla che ci come con da dal dei del della delle di e è gli ha ho i il in la le lo ma mi mia
            mio nel nella o per più se si sono su un una uno""",
        "Dutch": """aan als bij dan dat de die dit door een en er heb heeft het hoe ik in is je kan maar met mijn naar
            of om ook op te van voor wat worden wordt zijn""",
        "Russian": """а без бы был была было быть в во вы где да для до если есть же за и из или к как ли меня мне мой
            может моя мы на но о об он она они от по почему при с со так то у уже что это этот я""",
        "Arabic": "أن أو إذا إلى التي الذي على عن في كان كيف ما مع من هذا هذه هل هو هي و",
        "Hindi": "इस एक और कर करने करें का कि किया की के को क्या गया तो था ने पर में मेरा मेरी मैं यह या लिए से हूँ है हैं हो",
        "Chinese": """的 了 是 在 我 你 他 她 它 们 們 吗 嗎 呢 吧 啊 呀 和 与 與
            或 也 都 就 很 这 這 那 把 被 请 請 么 麼 怎 什""",
    }.items()
}

# These say nothing alone, but may begin a phrase, as in "not working", or end one, as in "top up".
OPENERS = frozenset(
    """after before can't cannot didn't doesn't don't hasn't haven't isn't long many more much no not still wasn't won't
    geen kein keine não nicht niet non pas не нет لا नहीं""".split()
)
CLOSERS = frozenset("back down off out over through up yet".split())
